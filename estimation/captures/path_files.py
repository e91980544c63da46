"""Paths in a NumPy archive, as Sionna RT gives them: ``a[rx, antenna, tx, antenna, path, step]`` and ``tau``.

A file of measured paths has more keys, and a band on each place of the first antenna axis. Its ``format`` is 1.
"""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...common.folders import move_over
from ...common.text import ReadError, open_bytes, too_large
from ..links import LinkRow
from ..paths import Fitted, Paths, mean_power
from .capture import MAX_NAMES, LinkCapture, Readings, SnrKind, align
from .numbers import MAX_DB
from .sheets import zipped_sizes

FORMAT = 1
MAX_PATH_BYTES = 256 << 20
_MOST_READINGS = 10_000_000
_LATEST_S = 1e-3
# Measured gains are the SNRs less this, so that the default powers give them back.
_USUAL_DB = 95.0
_MEASURED = ("format", "nodes", "bands", "times", "width_hz", "snr_kind")


def holds_paths(path: str | os.PathLike[str]) -> bool:
    if not os.path.isfile(path):
        return False
    with open_bytes(path, 1 << 62) as file:
        return {"a.npy", "tau.npy"} <= zipped_sizes(file).keys()


def _arrays(path: str) -> dict[str, Any]:
    with open_bytes(path, 1 << 62) as file:
        sizes = {
            name: size for part, size in zipped_sizes(file).items() if (name := part[:-4]) in ("a", "tau", *_MEASURED)
        }
        if sum(sizes.values()) > MAX_PATH_BYTES:
            raise too_large(f"{path}, unpacked,", MAX_PATH_BYTES)
        try:
            with warnings.catch_warnings(action="ignore"), np.load(file) as archive:
                arrays = {name: np.asarray(archive[name]) for name in sizes}
        except Exception as error:  # NumPy passes on whatever its zip and header readers raise
            raise ReadError(f"{path} is not a whole NumPy archive of numbers ({error}); save it again") from None
    a, tau = arrays["a"], arrays["tau"]
    if a.ndim != 6 or a.dtype.kind != "c" or not a.size:
        raise ReadError(
            f"{path}: a is {a.dtype.name} of shape {a.shape}, and must be complex, "
            '[rx, antenna, tx, antenna, path, step], as paths.cir(out_type="numpy") gives it'
        )
    if tau.dtype.kind not in "fi" or tau.shape not in (a.shape[:5], a.shape[0:5:2]):
        raise ReadError(
            f"{path}: tau is {tau.dtype.name} of shape {tau.shape}, and must be seconds of shape {a.shape[0:5:2]}"
        )
    arrays["tau"] = tau if tau.ndim == 5 else np.broadcast_to(tau[:, None, :, None], a.shape[:5])
    if "format" in arrays and arrays["format"].dtype.kind != "i":
        del arrays["format"]  # a user's own key
    if "format" in arrays:
        if arrays["format"].tolist() != FORMAT:
            raise ReadError(f"{path} has format {arrays['format']!s:.20}, and this relaylab reads {FORMAT}; upgrade it")
        wanted = {"nodes": "U", "bands": "U", "times": "f", "width_hz": "f", "snr_kind": "U"}
        for (key, kind), shape in zip(wanted.items(), (a.shape[:1], a.shape[1:2], a.shape[5:], (), ()), strict=True):
            if (
                key not in arrays
                or (arrays[key].dtype.kind, arrays[key].shape) != (kind, shape)
                or a.shape[0] != a.shape[2]
            ):
                raise ReadError(f"{path}: {key} does not fit a, of shape {a.shape}; change them together")
    return arrays


def read_paths(
    path: str, tx_dbm: float, noise_dbm: float, apart: bool | None, offsets_hz: Sequence[float], symbol_rate: float
) -> LinkCapture:
    arrays = _arrays(path)
    (receivers, rx_antennas, senders, tx_antennas, _, steps), measured = arrays["a"].shape, "format" in arrays
    notes = [
        f"SNRs are the paths' gains with {tx_dbm:g} dBm sent and {noise_dbm:g} dBm of noise (--tx-dbm, --noise-dbm)."
    ]
    if measured:
        nodes, bands, times = tuple(arrays["nodes"].tolist()), tuple(arrays["bands"].tolist()), arrays["times"]
        offsets_hz, symbol_rate, apart = [0.0] * len(bands), float(arrays["width_hz"]), False
    else:
        if senders != receivers and not apart:
            raise ReadError(
                f"{path} has {senders} transmitters and {receivers} receivers, so they are no nodes; give --apart"
            )
        nodes = tuple(f"{end}{n}" for end, count in (("tx", senders), ("rx", receivers)) for n in range(count))
        nodes = nodes if apart else tuple(map(str, range(senders)))
        bands, times = tuple(map(str, range(len(offsets_hz)))), np.arange(steps, dtype=float)
        notes.append(
            f"The bands lie {', '.join(f'{hz / 1e3:g}' for hz in offsets_hz)} kHz above the carrier, "
            f"each {symbol_rate / 1e3:g} kHz wide."
            + " Node n is transmitter n and receiver n; if those are different places, give --apart."
            * (apart is None)
        )
        if rx_antennas * tx_antennas > 1:
            notes.append(f"Of {tx_antennas} sending and {rx_antennas} receiving antennas, the first were taken.")
    if len(nodes) > MAX_NAMES or steps * len(bands) * senders * receivers > _MOST_READINGS:
        raise ReadError(
            f"{path} has over {MAX_NAMES:,} nodes or {_MOST_READINGS:,} values of links, the limit; split it"
        )
    layers = slice(None if measured else 1)
    gains, delays_s = arrays["a"][:, layers, :, 0], arrays["tau"][:, layers, :, 0].astype(float)
    exists = (delays_s != -1) & ~np.isnan(delays_s)
    gains[~exists], delays_s[~exists] = 0, 0
    if (
        not np.isfinite(gains).all()
        or not 0 <= delays_s.min() <= delays_s.max() <= _LATEST_S
        or not 0 < symbol_rate < np.inf
    ):
        raise ReadError(
            f"{path}: each path needs a finite gain, and a delay in seconds, from 0 to {_LATEST_S:g}; -1 marks none"
        )
    paths = Paths(gains, delays_s, tuple(offsets_hz))
    power = [
        [mean_power(*paths.link(band, slice(None), rx), symbol_rate) for rx in range(receivers)]
        for band in range(len(bands))
    ]
    with np.errstate(divide="ignore"):
        snr_db = (10 * np.log10(power) + tx_dbm - noise_dbm).transpose(3, 0, 2, 1).ravel().round(6)
    step, band, tx, rx = np.indices((steps, len(bands), senders, receivers)).reshape(4, -1)
    rx += senders * bool(apart)
    snr_db, kept = np.where(snr_db > -MAX_DB, np.minimum(snr_db, MAX_DB), np.nan), tx != rx
    if np.isnan(snr_db[kept]).all():
        raise ReadError(
            f"{path} has no path between two nodes; if its transmitters are not its receivers, give --apart"
        )
    readings = Readings(times[step[kept]], band[kept], tx[kept], rx[kept], snr_db[kept])
    kind = "per_sample" if measured and arrays["snr_kind"] == "per_sample" else "es_n0"
    return LinkCapture(path, "paths", nodes, bands, len(readings.time), kind, tuple(notes), readings, paths)


class PathWriter:
    """Gathers readings with their paths, and writes them whole. A file that exists is added to."""

    def __init__(self, path: str | os.PathLike[str], width_hz: float, snr_kind: SnrKind = "es_n0") -> None:
        self._path, self._width_hz, self._kind = Path(path), float(width_hz), snr_kind
        self._rows: list[tuple[LinkRow, Fitted]] = []
        if not self._path.exists():
            return
        arrays = _arrays(str(path)) if holds_paths(path) else {}
        if "format" not in arrays or (arrays["width_hz"], arrays["snr_kind"]) != (width_hz, snr_kind):
            raise ReadError(f"{path} holds no paths that were measured at this symbol rate; write to a new file")
        old = read_paths(str(path), 0, -_USUAL_DB, None, (), width_hz)
        for row in old:
            assert old._paths
            gains, delays_s = old._paths.link(old.bands.index(str(row.band)), *map(old.nodes.index, (row.tx, row.rx)))
            found = zip(delays_s.tolist(), gains[:, np.searchsorted(old.times, row.time)].tolist(), strict=True)
            if gains.any():
                self.add(row, [one for one in found if one[1]])

    def add(self, row: LinkRow, paths: Fitted) -> None:
        self._rows.append((row, paths if row.snr_db is not None else []))

    def write(self) -> None:
        """As a table is read: a link without a reading in a step repeats its last, or before that its first."""
        if not self._rows:
            return
        self._rows.sort(key=lambda one: one[0].time)
        nodes = sorted({name for row, _ in self._rows for name in (row.tx, row.rx)})
        bands = sorted({str(row.band) for row, _ in self._rows}, key=lambda band: (len(band), band))
        links = [(nodes.index(row.rx), bands.index(str(row.band)), nodes.index(row.tx), 0) for row, _ in self._rows]
        shape = len(nodes), len(bands), len(nodes), 1
        steps, times = align(
            np.array([row.time for row, _ in self._rows], float),
            np.ravel(np.ravel_multi_index(np.transpose(links), shape)),
        )
        places: dict[tuple[int, ...], dict[float, int]] = {link: {} for link in links}
        for link, (_, paths) in zip(links, self._rows, strict=True):
            for delay_s, _ in paths:
                places[link].setdefault(delay_s, len(places[link]))
        tau = np.full((*shape, max(1, *map(len, places.values()))), -1.0)
        if 8 * tau.size * (len(times) + 1) > MAX_PATH_BYTES * 0.99:
            raise too_large(f"{self._path} would be too large: it", MAX_PATH_BYTES)
        a, begun = np.zeros((*tau.shape, len(times)), np.complex64), set()
        for link, step, (row, paths) in zip(links, steps, self._rows, strict=True):
            tau[link][: len(places[link])] = list(places[link])
            gains = np.zeros((tau.shape[-1], 1), complex)
            for delay_s, gain in paths:
                gains[places[link][delay_s]] = gain
            if paths and row.snr_db is not None:
                gains *= np.sqrt(
                    10 ** ((row.snr_db - _USUAL_DB) / 10) / mean_power(gains, tau[link].clip(0), self._width_hz)
                )
            a[link][:, step * (link in begun) :] = gains
            begun.add(link)
        about = dict(zip(_MEASURED, (FORMAT, nodes, bands, times, self._width_hz, self._kind), strict=True))
        with (draft := self._path.with_name(self._path.name + ".tmp")).open("wb") as file:
            np.savez_compressed(file, a=a, tau=tau, **about)  # pyright: ignore[reportArgumentType]
        move_over(draft, self._path)


def is_for_paths(out: str | os.PathLike[str] | None) -> bool:
    return str(out).lower().endswith(".npz")
