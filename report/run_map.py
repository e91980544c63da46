"""The map of a run's nodes and leases, with labels that keep clear of each other."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..results.explain.digest import Digest
from .figures import COLOURS, GREY
from .plotting import Figure

# All in points. The type's figures and capitals are about 0.66 of its size wide.
_TYPE, _LETTER, _MARKER, _MARGIN = 8, 5.3, 3.5, 26
_NEAR, _LEAST_GAP, _KEY_WIDTH, _KEY_LINE = 5, 10, 132, 13
_GAPS = (_NEAR, 11, 18, 26, 36, 48, 62, 80, 100, 125, 155)
_DIRECTIONS = np.pi / 8 * np.array([0, 8, 4, 12, 2, 6, 14, 10, 1, 7, 15, 9, 3, 5, 13, 11])


def _places(digest: Digest) -> Mapping[str, Sequence[float]]:
    if positions := digest.result.details.get("positions"):
        return positions
    places = {}
    for side, count, columns in (("P", digest.primaries, (0, 2)), ("S", digest.secondaries, (0.8, 1.25))):
        for n in range(count):
            height = 1.5 * (n + 0.5) / count
            places |= {f"{side}T{n}": (columns[0], height), f"{side}R{n}": (columns[1], height + 0.2 * (side == "S"))}
    return places


def _label_places(points: Mapping[str, NDArray[Any]], size: NDArray[Any]) -> dict[str, tuple[NDArray[Any], float]]:
    """Each label's centre and its gap from its node: the nearest place that covers no node and no other label."""
    centres, halves = list(points.values()), [np.full(2, _MARKER)] * len(points)
    gaps = np.repeat(_GAPS, len(_DIRECTIONS))[:, None]
    ways = np.tile(np.column_stack([np.cos(_DIRECTIONS), np.sin(_DIRECTIONS)]), (len(_GAPS), 1))
    labels = {}
    for name, point in points.items():
        half = np.array([_LETTER * len(name) / 2 + 1.5, _TYPE / 2 + 1.5])
        tries = point + ways * gaps + ways / np.abs(ways).max(axis=1, keepdims=True) * half
        covered = (np.abs(tries[:, None] - centres) < half + halves).all(axis=2).sum(axis=1)
        outside = ((tries < half) | (tries > size - half)).any(axis=1)
        best = np.argmin(covered + len(centres) * outside)
        labels[name] = tries[best], gaps[best, 0]
        centres.append(tries[best])
        halves.append(half)
    return labels


def _apart(points: NDArray[Any]) -> NDArray[Any]:
    """Pushes those that would cover each other a marker's width apart."""
    turns = np.arange(len(points))
    points = points + 0.01 * np.column_stack([np.cos(turns), np.sin(turns)])
    for _ in range(40):
        ways = points[:, None] - points
        gaps = np.maximum(np.linalg.norm(ways, axis=-1, keepdims=True), 1e-9)
        points = points + (ways / gaps * np.maximum(_LEAST_GAP - gaps, 0)).sum(axis=1) / 3
    return points


def _style(primary: int) -> dict[str, Any]:
    turn, colour = divmod(primary, len(COLOURS))
    return {"color": COLOURS[colour], "linestyle": ("-", (0, (2, 1)), (0, (0.8, 0.8)))[turn % 3]}


def _key(digest: Digest) -> dict[int, str]:
    """For each primary that leased: to whom, the most leases first."""
    partners = defaultdict[int, list[str]](list)
    for p, s in sorted(digest.pairs, key=lambda pair: (pair[0], -digest.pairs[pair][0])):
        partners[p].append(f"ST{s}")
    return {p: f"PT{p} to {', '.join(names[:2])}{', …' * (len(names) > 2)}" for p, names in partners.items()}


def key_inches(digest: Digest, width_inches: float) -> float:
    return _KEY_LINE / 72 * math.ceil(len(_key(digest)) / (72 * width_inches // _KEY_WIDTH))


def draw_map(digest: Digest, figure: Figure) -> None:
    """One unit of the panel is one point, so that the labels' sizes are known."""
    figure.set_layout_engine(None)
    panel, size, places = figure.add_axes((0, 0, 1, 1)), 72 * figure.get_size_inches(), _places(digest)
    panel.set(xlim=(0, size[0]), ylim=(0, size[1]))
    panel.set_axis_off()
    for n, (p, text) in enumerate(_key(digest).items()):
        row, column = divmod(n, size[0] // _KEY_WIDTH)
        x, y = 4 + column * _KEY_WIDTH, size[1] - (row + 0.5) * _KEY_LINE
        panel.plot([x, x + 16], [y, y], linewidth=2, **_style(p))
        panel.text(x + 21, y, text, fontsize=_TYPE, va="center")
    size[1] -= 72 * key_inches(digest, figure.get_figwidth())
    events = digest.events
    passed = [place for path in events.paths.values() for place in path]
    spots = np.array([*places.values(), *passed, *events.interferers], float)
    scale = min((size - 2 * _MARGIN) / np.maximum(np.ptp(spots, axis=0), 1e-9))
    middle = (spots.min(axis=0) + spots.max(axis=0)) / 2

    def to_points(place: Sequence[float]) -> NDArray[Any]:
        return size / 2 + scale * (np.array(place, float) - middle)

    points = dict(zip(places, _apart(np.array(list(map(to_points, places.values())))), strict=True))
    events.draw_places(panel, to_points, points)
    for place, name in events.interferers.items():
        # Two may have one name.
        while name in points:
            name += " "
        points[name] = to_points(place)

    def line(names: list[str], **style: Any) -> None:
        panel.plot(*zip(*(points[name] for name in names), strict=True), **style)

    for side, count in (("P", digest.primaries), ("S", digest.secondaries)):
        for n in range(count):
            line([f"{side}T{n}", f"{side}R{n}"], color=GREY, linestyle=":", linewidth=1)
    for (p, s), (leases, *_) in digest.pairs.items():
        width = 0.6 + 4 * leases / digest.result.epochs
        line([f"PT{p}", f"ST{s}", f"PR{p}"], linewidth=width, alpha=0.7, **_style(p))
    for kind, marker, face in (("PT", "^", "k"), ("PR", "s", "k"), ("ST", "^", "w"), ("SR", "s", "w")):
        if names := [name for name in places if name.startswith(kind)]:
            line(names, marker=marker, markersize=5, color="k", markerfacecolor=face, linestyle="none")
    backing = {"facecolor": "w", "alpha": 0.7, "linewidth": 0, "pad": 0.5}
    for name, (centre, gap) in _label_places(points, size).items():
        if gap > _NEAR:
            panel.plot(*zip(points[name], centre, strict=True), color="k", linewidth=0.4, zorder=1.9)
        panel.text(centre[0], centre[1], name, ha="center", va="center", fontsize=_TYPE, bbox=backing)
    if digest.result.details.get("positions") and (span := np.ptp(spots, axis=0).max()):
        length = 10 ** np.floor(np.log10(span / 2))
        panel.plot([4, 4 + scale * length], [3, 3], "|-", color="k", linewidth=0.8, markersize=4)
        panel.text(8 + scale * length, 1, f"distance {length:g}", fontsize=_TYPE, va="bottom")
