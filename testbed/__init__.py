"""Experiments from Python: all that the ``relaylab`` command does, with typed results.

Names load on first use, so that ``--help`` does not wait for the compiler.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
