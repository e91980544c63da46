"""How samples are stored, named as in SigMF, and their conversion to a full scale of 1."""

import re
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

_NAME = re.compile(r"([cr])(f32|f64|[iu](?:8|16|24|32))(?:_([lb]e))?")
_OTHER_NAMES = {
    **dict.fromkeys(("fc32", "complex64", "cfile", "complex"), "cf32"),
    **dict.fromkeys(("fc64", "complex128"), "cf64"),
    **dict.fromkeys(("cs32", "sc32"), "ci32"),
    **dict.fromkeys(("cs16", "sc16", "c16", "int16", "complex32s"), "ci16"),
    **dict.fromkeys(("cs8", "sc8", "c8", "int8", "complex16s", "sc8q7"), "ci8"),
    **dict.fromkeys(("uint8", "complex16u"), "cu8"),
    "complex32u": "cu16",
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
        if name in ("sc16q11", "sc16_q11"):
            return Datatype(True, "i", 2, bits=12)
        if not (match := _NAME.fullmatch(_OTHER_NAMES.get(name, name))):
            return None
        width = int(match[2][1:]) // 8
        return Datatype(match[1] == "c", match[2][0], width, ">" if match[3] == "be" and width > 1 else "<")

    def __str__(self) -> str:
        order = "" if self.width == 1 else "_le" if self.order == "<" else "_be"
        return f"{'c' if self.is_complex else 'r'}{self.kind}{8 * self.width}{order}"

    @property
    def name(self) -> str:
        """As a user would give it."""
        if self == Datatype.named("sc16q11"):
            return "sc16q11"
        name = str(self).removesuffix("_le")
        return {"ci8": "cs8", "ci16": "cs16"}.get(name, name)

    @property
    def full_scale(self) -> float:
        return 1.0 if self.kind == "f" else 2.0 ** ((self.bits or 8 * self.width) - 1)

    @property
    def size(self) -> int:
        """Bytes in one sample of one channel."""
        return self.width * (2 if self.is_complex else 1)

    def decode(self, data: bytes, channels: int, channel: int) -> NDArray[np.complex64]:
        """One channel of whole interleaved samples. Real samples get a Q of zero."""
        if self.width == 3:
            triples = np.frombuffer(data, np.uint8).reshape(-1, 3)
            padded = np.pad(triples, ((0, 0), (1, 0) if self.order == "<" else (0, 1)))
            widened = replace(self, width=4, bits=self.bits and self.bits + 8)
            return widened.decode(padded.tobytes(), channels, channel)
        parts = 2 if self.is_complex else 1
        stored = np.frombuffer(data, f"{self.order}{self.kind}{self.width}").reshape(-1, channels, parts)[:, channel]
        values = (np.empty if self.is_complex else np.zeros)((len(stored), 2), np.float32)
        half = 2.0 ** (8 * self.width - 1)
        with np.errstate(over="ignore", invalid="ignore"):
            values[:, :parts] = stored - half if self.kind == "u" else stored
        if self.kind != "f":
            values *= 1 / self.full_scale
        return values.view(np.complex64)[:, 0]
