"""How samples are stored, named as in SigMF, and their conversion to a full scale of 1."""

import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

_NAME = re.compile(r"([cr])(f32|f64|[iu](?:8|16|24|32))(?:_([lb]e))?")
_OTHER_NAMES = {
    **dict.fromkeys(("fc32", "complex64", "cfile", "complex"), "cf32"),
    **dict.fromkeys(("fc64", "complex128"), "cf64"),
    **dict.fromkeys(("cs32", "sc32"), "ci32"),
    **dict.fromkeys(("cs16", "sc16", "c16", "int16"), "ci16"),
    **dict.fromkeys(("cs8", "sc8", "c8", "int8"), "ci8"),
    "uint8": "cu8",
}


class RecordingError(ValueError):
    """A recording that cannot be read or begun. The message names the file, the cause and the mend."""

    exit_code = 2


@dataclass(frozen=True)
class Datatype:
    is_complex: bool
    kind: str
    width: int
    """Bytes in one number."""
    order: str = "<"
    bits: int | None = None
    """How many bits of an integer span full scale, if not all of them."""

    @staticmethod
    def named(name: str) -> "Datatype | None":
        """From a SigMF name or a common one, such as cs16; little-endian unless it says otherwise."""
        name = name.strip().lower()
        if not (match := _NAME.fullmatch(_OTHER_NAMES.get(name, name))):
            return None
        width = int(match[2][1:]) // 8
        return Datatype(match[1] == "c", match[2][0], width, ">" if match[3] == "be" and width > 1 else "<")

    def __str__(self) -> str:
        order = "" if self.width == 1 else "_le" if self.order == "<" else "_be"
        return f"{'c' if self.is_complex else 'r'}{self.kind}{8 * self.width}{order}"

    @property
    def size(self) -> int:
        """Bytes in one sample of one channel."""
        return self.width * (2 if self.is_complex else 1)

    def decode(self, data: bytes, channels: int, channel: int) -> NDArray[np.complex64]:
        """One channel of whole interleaved samples. Real samples get a Q of zero."""
        if self.width == 3:
            triples = np.frombuffer(data, np.uint8).reshape(-1, 3)
            padded = np.pad(triples, ((0, 0), (1, 0) if self.order == "<" else (0, 1)))
            return Datatype(self.is_complex, self.kind, 4, self.order).decode(padded.tobytes(), channels, channel)
        parts = 2 if self.is_complex else 1
        stored = np.frombuffer(data, f"{self.order}{self.kind}{self.width}").reshape(-1, channels, parts)[:, channel]
        values = (np.empty if self.is_complex else np.zeros)((len(stored), 2), np.float32)
        half = 2.0 ** (8 * self.width - 1)
        with np.errstate(over="ignore", invalid="ignore"):
            values[:, :parts] = stored - half if self.kind == "u" else stored
        if self.kind != "f":
            values *= 1 / half if self.bits is None else 2.0 ** (1 - self.bits)
        return values.view(np.complex64)[:, 0]

    def doubt(self, data: bytes) -> str | None:
        """Why these bytes cannot be floats of this type. Any bytes at all make plausible integers."""
        if self.kind != "f":
            return None
        data = data[: len(data) // 8 * 8]
        with np.errstate(invalid="ignore"):
            if self.width == 8 and _are_singles(data, self.order):
                return "its bytes are 32-bit floats (complex64, which is cf32)"
            sizes = np.abs(np.frombuffer(data, f"{self.order}f{self.width}"))
            sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
        # A filter's tail may be tiny, but no signal is at once that small and absurdly large.
        if len(sizes) >= 16 and (np.mean(sizes > 1e18) > 0.02 or np.mean(sizes < 1e-36) > 0.9):
            return "read that way its values are absurd"
        return None


def _are_singles(data: bytes, order: str) -> bool:
    """The lower half of a true double is arbitrary bits, or mostly zeros; here it is as good a float as the upper."""
    halves = np.abs(np.frombuffer(data, f"{order}f4")).reshape(-1, 2)[:, :: 1 if order == "<" else -1]
    lower, upper = halves[halves[:, 0] != 0].T
    if len(lower) < 8:
        return False
    if np.array_equal(np.unique(lower), np.unique(upper)):
        return True
    return len(np.unique(lower)) >= 8 and bool(np.mean((lower > 1e-12) & (lower < 1e10)) > 0.95)
