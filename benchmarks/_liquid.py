"""liquid-dsp's flexframe through ctypes, as the peer in modem_link.py."""

import ctypes
import ctypes.util
from ctypes import POINTER, c_char_p, c_int, c_uint, c_ulong, c_void_p

import numpy as np


class _Properties(ctypes.Structure):
    _fields_ = tuple((name, c_uint) for name in ("check", "fec0", "fec1", "mod_scheme"))


class _Counts(ctypes.Structure):
    _fields_ = (("frames", c_uint), ("headers", c_uint), ("payloads", c_uint), ("bytes", c_ulong))


_SIGNATURES = {
    "liquid_libversion": (c_char_p,),
    "liquid_getopt_str2crc": (c_int, c_char_p),
    "liquid_getopt_str2fec": (c_int, c_char_p),
    "liquid_getopt_str2mod": (c_int, c_char_p),
    "flexframegen_create": (c_void_p, POINTER(_Properties)),
    "flexframegen_assemble": (c_int, c_void_p, c_char_p, c_char_p, c_uint),
    "flexframegen_getframelen": (c_uint, c_void_p),
    "flexframegen_write_samples": (c_int, c_void_p, c_void_p, c_uint),
    "flexframesync_create": (c_void_p, c_void_p, c_void_p),
    "flexframesync_reset": (c_int, c_void_p),
    "flexframesync_reset_framedatastats": (c_int, c_void_p),
    "flexframesync_execute": (c_int, c_void_p, c_void_p, c_uint),
    "flexframesync_get_framedatastats": (_Counts, c_void_p),
}


class Flexframe:
    """QPSK, CRC-32 and Golay (24, 12): the rate-½ code that liquid-dsp has when built without libfec."""

    def __init__(self) -> None:
        path = ctypes.util.find_library("liquid")
        if path is None:
            raise SystemExit("liquid-dsp is not installed (Debian: apt install libliquid-dev)")
        self._lib = lib = ctypes.CDLL(path)
        for name, (result, *arguments) in _SIGNATURES.items():
            function = getattr(lib, name)
            function.restype, function.argtypes = result, arguments
        self.version = lib.liquid_libversion().decode()
        properties = _Properties(
            lib.liquid_getopt_str2crc(b"crc32"),
            lib.liquid_getopt_str2fec(b"g2412"),
            lib.liquid_getopt_str2fec(b"none"),
            lib.liquid_getopt_str2mod(b"qpsk"),
        )
        self._generator = lib.flexframegen_create(properties)
        self._receiver = lib.flexframesync_create(None, None)

    def modulate(self, payload: bytes) -> np.ndarray:
        """One frame at two samples a symbol and unit power."""
        self._lib.flexframegen_assemble(self._generator, None, payload, len(payload))
        burst = np.zeros(self._lib.flexframegen_getframelen(self._generator) + 2, np.complex64)
        self._lib.flexframegen_write_samples(self._generator, burst.ctypes.data, len(burst))
        return burst / np.sqrt(np.mean(abs(burst[32:-32]) ** 2))

    def count(self, samples: np.ndarray) -> int:
        """How many payloads in `samples` pass their CRC."""
        samples = np.ascontiguousarray(samples, np.complex64)
        self._lib.flexframesync_reset(self._receiver)
        self._lib.flexframesync_reset_framedatastats(self._receiver)
        self._lib.flexframesync_execute(self._receiver, samples.ctypes.data, len(samples))
        return self._lib.flexframesync_get_framedatastats(self._receiver).payloads
