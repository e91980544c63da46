"""Writes samples as other programs do, sharing no code with the readers."""

import gzip
import io
import json
import lzma
import struct
import tarfile
import zlib

import numpy as np
import scipy.io
import scipy.io.wavfile

# The NumPy type of one number, its full scale and its middle.
TYPES = {
    "cf32": ("<f4", 1, 0),
    "cf64": ("<f8", 1, 0),
    "cs8": ("i1", 2**7, 0),
    "cu8": ("u1", 2**7, 2**7),
    "cs16": ("<i2", 2**15, 0),
    "cu16": ("<u2", 2**15, 2**15),
    "sc16q11": ("<i2", 2**11, 0),
    "ci32": ("<i4", 2**31, 0),
    "cf32_be": (">f4", 1, 0),
    "ci16_be": (">i2", 2**15, 0),
}
_SIGMF = {"cs8": "ci8", "cu8": "cu8", "cs16": "ci16_le"}
RATE = 2_000_000


def pairs_of(samples, kind):
    """[sample, I or Q] as stored, and what those numbers mean."""
    dtype, scale, middle = TYPES[kind]
    values = np.c_[samples.real, samples.imag] * scale
    pairs = (values if scale == 1 else values.round().clip(-scale, scale - 1) + middle).astype(dtype)
    return pairs, ((pairs.astype(float) - middle) / scale) @ [1, 1j]


def _as_array(pairs):
    return pairs.view(f"{pairs.dtype.byteorder}c{2 * pairs.itemsize}")[:, 0] if pairs.dtype.kind == "f" else pairs


def _saved(save, *args, **keys):
    save(file := io.BytesIO(), *args, **keys)
    return file.getvalue()


def sigmf_meta(kind, captures=({"core:sample_start": 0},), **about):
    datatype = _SIGMF.get(kind, kind if kind.endswith("_be") else kind + "_le")
    about = {"core:datatype": datatype, "core:version": "1.0.0", "core:sample_rate": RATE} | about
    return json.dumps({"global": about, "captures": captures, "annotations": []}).encode()


def chunk(name, data):
    return name + struct.pack("<I", len(data)) + data + bytes(len(data) % 2)


def wav(pairs, blocks=1, before=b"", after=b""):
    code = 3 if pairs.dtype.kind == "f" else 1
    frame = 2 * pairs.itemsize
    body = chunk(b"fmt ", struct.pack("<HHIIHH", code, 2, RATE, RATE * frame, frame, 8 * pairs.itemsize)) + before
    for block in np.array_split(pairs, blocks):
        body += chunk(b"kiwi", bytes(10)) * (blocks > 1) + chunk(b"data", block.tobytes())
    return chunk(b"RIFF", b"WAVE" + body + after)


def sdriq(pairs, bits=16):
    header = struct.pack("<IQQII", RATE, 435_000_000, 1_700_000_000_000, bits, 0)
    return header + struct.pack("<I", zlib.crc32(header)) + pairs.tobytes()


def gnuradio_header(pairs, length=None, rate=RATE):
    def entry(key, value):
        return b"\x09\x07\x02" + struct.pack(">H", len(key)) + key.encode() + value

    def header(start):
        code = {"i1": 0, "i2": 1, "i4": 2, "f4": 5, "f8": 6}[pairs.dtype.str[1:]]
        fields = {
            "strt": struct.pack(">BQ", 11, start),
            "bytes": struct.pack(">BQ", 11, pairs.nbytes if length is None else length),
            "rx_rate": struct.pack(">Bd", 4, rate),
            "rx_time": struct.pack(">BIBQBd", 12, 2, 11, 0, 4, 0.0),
            "cplx": b"\x00",
            "type": struct.pack(">Bi", 3, code),
            "size": struct.pack(">Bi", 3, 2 * pairs.itemsize),
            "version": struct.pack(">Bi", 3, 0),
        }
        return b"".join(entry(*item) for item in fields.items()) + b"\x06\x06"

    return header(len(header(0)))


def _tar(pairs, kind):
    with tarfile.open(fileobj=(file := io.BytesIO()), mode="w:gz") as archive:
        for name, data in (("x/x.sigmf-meta", sigmf_meta(kind)), ("x/x.sigmf-data", pairs.tobytes())):
            info = tarfile.TarInfo(name)
            info.size = len(data)
            archive.addfile(info, io.BytesIO(data))
    return file.getvalue()


_ALL = tuple(TYPES)
_PLAIN = tuple(kind for kind in TYPES if kind != "sc16q11")
_NATIVE = ("cf32", "cf64", "cs8", "cs16", "ci32")
_WAV = ("cf32", "cf64", "cu8", "cs16", "ci32")
# For each container the types that it can hold, and its files; the first is the one to open.
CONTAINERS = {
    "raw": (_ALL, lambda p, kind: {"x.bin": p.tobytes()}),
    "raw, named": (_ALL, lambda p, kind: {f"x.{kind}": p.tobytes()}),
    "raw, gzip": (_ALL, lambda p, kind: {f"x.{kind}.gz": gzip.compress(p.tobytes(), 1)}),
    "raw, xz": (("cs16",), lambda p, kind: {"x.bin": lzma.compress(p.tobytes(), preset=0)}),
    "sigmf": (_PLAIN, lambda p, kind: {"x.sigmf-meta": sigmf_meta(kind), "x.sigmf-data": p.tobytes()}),
    "sigmf, gzip": (
        _PLAIN,
        lambda p, kind: {"x.sigmf-meta": sigmf_meta(kind), "x.sigmf-data.gz": gzip.compress(p.tobytes(), 1)},
    ),
    "sigmf archive": (_PLAIN, lambda p, kind: {"x.bin": _tar(p, kind)}),
    "wav": (_WAV, lambda p, kind: {"x.bin": _saved(scipy.io.wavfile.write, RATE, p)}),
    "wav, many chunks": (_WAV, lambda p, kind: {"x.wav": wav(p, 9)}),
    "npy": (_PLAIN, lambda p, kind: {"x.bin": _saved(np.save, _as_array(p))}),
    "npy, I then Q": (_PLAIN, lambda p, kind: {"x.npy.gz": gzip.compress(_saved(np.save, p.T.copy()), 1)}),
    "npz": (_PLAIN, lambda p, kind: {"x.bin": _saved(np.savez_compressed, iq=_as_array(p), fs=RATE)}),
    "mat": (_NATIVE, lambda p, kind: {"x.bin": _saved(scipy.io.savemat, {"iq": _as_array(p)}, do_compression=True)}),
    "mat 4": (("cf32", "cf64"), lambda p, kind: {"x.bin": _saved(scipy.io.savemat, {"iq": _as_array(p)}, format="4")}),
    "sdriq": (("cs16",), lambda p, kind: {"x.bin": sdriq(p)}),
    "gnuradio": (
        _NATIVE,
        lambda p, kind: {"x.bin": b"".join(gnuradio_header(b) + b.tobytes() for b in np.array_split(p, 3))},
    ),
    "gnuradio, detached": (_NATIVE, lambda p, kind: {"x.bin": p.tobytes(), "x.bin.hdr": gnuradio_header(p)}),
    "text": (
        ("cf64", "cu8", "cs16", "sc16q11"),
        lambda p, kind: {"x.bin": _saved(np.savetxt, p, "%.17g", delimiter=", ")},
    ),
    "text, complex": (("cf64",), lambda p, kind: {"x.txt": _saved(np.savetxt, _as_array(p))}),
}


def write(folder, container, pairs, kind):
    files = CONTAINERS[container][1](pairs, kind)
    for name, data in files.items():
        (folder / name).write_bytes(data)
    return folder / next(iter(files))
