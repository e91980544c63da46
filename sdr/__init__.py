"""Radios: one interface over the simulated air, the ADALM-Pluto, SoapySDR devices and other packages' drivers.

Names load on first use, so that reading a band plan or a profile does not wait for the compiler.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
