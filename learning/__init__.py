"""Environments for Gymnasium and PettingZoo, and the way from a trained policy to an algorithm.

The environments need the extra ``learning``. ``as_algorithm`` does not, so a lab's computers can do without.
"""

from contextlib import suppress

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

with suppress(ImportError):
    import gymnasium

    gymnasium.register(
        "relaylab/Primary-v0", f"{__name__}.single:PrimaryEnv", vector_entry_point=f"{__name__}.single:PrimaryVectorEnv"
    )
