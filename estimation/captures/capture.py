"""A link capture in memory, and its readings lined up in time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from ...common.text import ReadError
from ..links import LinkRow
from ..paths import Paths

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
SnrKind = Literal["es_n0", "per_sample", "strength"]

MAX_CELLS = 40_000_000
MAX_NAMES = 4096


@dataclass(frozen=True)
class Readings:
    """One entry for each row of a link; `tx`, `rx` and `band` index the capture's names."""

    time: Floats
    band: Indices
    tx: Indices
    rx: Indices
    snr_db: Floats
    mean_snr_db: Floats | None = None
    std_db: Floats | None = None


@dataclass(frozen=True, eq=False)
class Snapshots:
    """A capture on one time base. The arrays are indexed [time, band, tx, rx]."""

    times: Floats
    """Seconds at each snapshot's first row."""
    nodes: tuple[str, ...]
    bands: tuple[str, ...]
    snr_db: Floats
    """NaN where the link is absent, and from a node to itself."""
    filled: NDArray[np.bool_]
    """True where the value comes from another snapshot."""
    mean_snr_db: Floats | None
    """The capture's own column, lined up in the same way, if it has one."""

    @property
    def absent(self) -> NDArray[np.bool_]:
        """True where `snr_db` has no value."""
        return np.isnan(self.snr_db)

    @property
    def counts(self) -> dict[str, int]:
        """How many values between different nodes are `measured`, `filled` and `absent`."""
        present, filled = int(np.count_nonzero(~self.absent)), int(np.count_nonzero(self.filled))
        cells = len(self.times) * len(self.bands) * len(self.nodes) * (len(self.nodes) - 1)
        return {"measured": present - filled, "filled": filled, "absent": cells - present}


@dataclass(frozen=True, eq=False, repr=False)
class LinkCapture:
    """Readings of links between named nodes. Iterating gives each as a `LinkRow`, in the file's order."""

    path: str
    format: Literal["csv", "k7", "utah", "paths"]
    nodes: tuple[str, ...]
    bands: tuple[str, ...]
    rows: int
    """Rows of data in the file; one of a Utah matrix holds every link."""
    snr_kind: SnrKind
    """Es/N0; SNR per sample; or signal strength over the noise level given to `read_capture`."""
    notes: tuple[str, ...]
    """What the file lacks, and what was left out or assumed, in sentences for the user."""
    _readings: Readings
    _paths: Paths | None = None

    def __repr__(self) -> str:
        return f"<LinkCapture {self.path}: {len(self.nodes)} nodes, {len(self.bands)} bands, {self.rows} rows>"

    def __iter__(self) -> Iterator[LinkRow]:
        data = self._readings
        for row, time in enumerate(data.time.tolist()):
            levels = (data.snr_db, data.mean_snr_db, data.std_db)
            snr, mean, std = (None if x is None or np.isnan(x[row]) else float(x[row]) for x in levels)
            tx, rx, band = self.nodes[data.tx[row]], self.nodes[data.rx[row]], self.bands[data.band[row]]
            yield LinkRow(time, tx, rx, band, snr, mean, std)

    @property
    def times(self) -> Floats:
        """Seconds at each snapshot's first row."""
        return self._alignment[1]

    @property
    def is_apart(self) -> bool:
        """Whether senders and receivers were numbered apart, and so are named tx0, rx0 and so on."""
        return (
            all(node.startswith(("tx", "rx")) for node in self.nodes)
            and not np.isin(self._readings.tx, self._readings.rx).any()
        )

    @property
    def counts(self) -> dict[str, int]:
        """What `snapshots().counts` gives, without making the arrays, however large the capture."""
        keys, heard = self._links * len(self.times) + self._alignment[0], ~np.isnan(self._readings.snr_db)
        cells, where = np.unique(keys, return_inverse=True)
        heard = np.bincount(where, heard) > 0
        link, moment = np.divmod(cells, len(self.times))
        edge = np.diff(link) != 0
        since = np.where(np.r_[True, edge], 0, moment)
        until = np.where(np.r_[edge, True], len(self.times), np.roll(moment, -1))
        present, measured = int((until - since)[heard].sum()), int(heard.sum())
        total = len(self.times) * self._possible_links
        return {"measured": measured, "filled": present - measured, "absent": total - present}

    @property
    def _possible_links(self) -> int:
        senders, nodes = len(np.unique(self._readings.tx)), len(self.nodes)
        return len(self.bands) * (senders * (nodes - senders) if self.is_apart else nodes * (nodes - 1))

    def best_heard(self, count: int) -> tuple[str, ...]:
        """Up to `count` nodes with the most readings, in the capture's order."""
        data = self._readings
        heard = ~np.isnan(data.snr_db)
        readings = np.bincount(np.r_[data.tx[heard], data.rx[heard]], minlength=len(self.nodes))
        return tuple(self.nodes[place] for place in sorted(np.argsort(-readings, kind="stable")[:count]))

    def snapshots(
        self, nodes: Sequence[str] | None = None, bands: Sequence[str] | None = None, fill: bool = True
    ) -> Snapshots:
        """Lines up the readings among `nodes` on `bands` (all by default), in the order given.

        A link with no row in a snapshot repeats its last row, or before that its first, unless `fill` is
        off. It is absent where its row has no SNR, and everywhere if it has no rows.
        """
        nodes = self.nodes if nodes is None else tuple(nodes)
        bands = self.bands if bands is None else tuple(bands)
        shape = (len(self.times), len(bands), len(nodes), len(nodes))
        if shape[0] * shape[1] * shape[2] ** 2 > MAX_CELLS:
            raise ReadError(
                f"{self.path}: {shape[0]:,} snapshots of {shape[2]} nodes on {shape[1]} bands are more than "
                f"{MAX_CELLS:,} values; choose fewer nodes or bands, or split the file"
            )
        data = self._readings
        node_places, band_places = (
            self._places(nodes, self.nodes, "node"),
            self._places(bands, self.bands, "band"),
        )
        band, tx, rx = band_places[data.band], node_places[data.tx], node_places[data.rx]
        kept = (band >= 0) & (tx >= 0) & (rx >= 0)
        cells = np.ravel_multi_index((self._alignment[0][kept], band[kept], tx[kept], rx[kept]), shape)
        cells, where = np.unique(cells, return_inverse=True)
        # For each value, the entry of `cells` that it comes from; -1 picks the NaN that `_merge` appends.
        source = np.full(shape, -1, np.int32)
        source.flat[cells] = np.arange(len(cells))
        own = source >= 0
        if fill:
            source[0] = np.take_along_axis(source, own.argmax(axis=0)[None], axis=0)[0]
            np.maximum.accumulate(source, axis=0, out=source)
        snr_db = _merge(data.snr_db[kept], where)[source]
        mean_db = None if data.mean_snr_db is None else _merge(data.mean_snr_db[kept], where)[source]
        return Snapshots(self.times, nodes, bands, snr_db, ~own & ~np.isnan(snr_db), mean_db)

    def _places(self, chosen: tuple[str, ...], known: tuple[str, ...], what: str) -> Indices:
        places = np.full(len(known), -1, np.intp)
        index = {name: place for place, name in enumerate(known)}
        for place, name in enumerate(chosen):
            if name not in index:
                some = ", ".join(known[:20]) + (", …" if len(known) > 20 else "")
                raise ReadError(f"{self.path} has no {what} {name!r}; it has {some}")
            if places[index[name]] >= 0:
                raise ReadError(f"{self.path}: the {what} {name!r} is chosen twice")
            places[index[name]] = place
        return places

    @cached_property
    def _links(self) -> Indices:
        return link_numbers(self._readings, len(self.nodes))

    @cached_property
    def _alignment(self) -> tuple[Indices, Floats]:
        return align(self._readings.time, self._links)


def link_numbers(readings: Readings, nodes: int) -> Indices:
    return (readings.band * nodes + readings.tx) * nodes + readings.rx


def align(time: Floats, link: Indices) -> tuple[Indices, Floats]:
    """The snapshot of each reading, and the time at which each snapshot starts.

    In order of time, a snapshot ends just before some link is measured again. But if every link has the
    same number of rows, and one link's end before another's begin, the links were surveyed one after
    another, and snapshot k holds the k-th row of each.
    """
    instants, instant = np.unique(time, return_inverse=True)
    visits, visit = np.unique(link * len(instants) + instant, return_inverse=True)
    visited, when = np.divmod(visits, len(instants))
    again = np.r_[False, np.diff(visited) == 0]
    firsts = np.flatnonzero(~again)
    each = len(visits) // len(firsts)
    if np.array_equal(firsts, np.arange(0, len(visits), each)) and len(visits) % each == 0:
        turns = when.reshape(-1, each)
        if turns[:, -1].min() < turns[:, 0].max():
            return visit % each, instants[turns.min(axis=0)]
    previous = np.full(len(instants), -1)
    np.maximum.at(previous, when[again], when[np.flatnonzero(again) - 1])
    starts = [0]
    for now, before in enumerate(previous.tolist()):
        if before >= starts[-1]:
            starts.append(now)
    return np.searchsorted(starts, instant, side="right") - 1, instants[starts]


def _merge(levels_db: Floats, where: Indices) -> Floats:
    """One value for each cell: its reading, or the linear mean of several; then a NaN."""
    heard = ~np.isnan(levels_db)
    size = int(where.max(initial=-1)) + 2
    levels_db, where = levels_db[heard], where[heard]
    merged = np.full(size, np.nan)
    merged[where] = levels_db
    counts = np.bincount(where, minlength=size)
    if (several := counts > 1).any():
        mean = np.bincount(where, 10 ** (levels_db / 10), size)[several] / counts[several]
        merged[several] = np.round(10 * np.log10(mean), 6)
    return merged
