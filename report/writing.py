"""Writes a page as one HTML file that works offline, and never in the place of one that shows more."""

import hashlib
import json
import logging
import os
import re
from collections.abc import Iterable, Sequence
from itertools import count
from pathlib import Path
from typing import NamedTuple, Self

from ..common.errors import InputError
from ..common.folders import replace_file
from ..results.store import COMPLETE, Census
from ..results.summary import RunResult, load_run
from ..results.sweep import read_sweep_info
from .markup import MARK, page, tag
from .run_page import run_sections

_STAMP = re.compile(rb"<!-- run ([0-9a-f]{16}): (\d{1,18}) (?:epochs|runs) -->")

_log = logging.getLogger(__name__)


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


class Held(NamedTuple):
    """How many epochs a run's folder holds, or how many runs a sweep's. It is ``damaged`` if it has lost some."""

    identity: str
    amount: int
    unit: str
    damaged: bool

    @classmethod
    def by_run(cls, result: RunResult) -> Self:
        identity = _digest(b"".join((result.run_dir / "run.json").read_bytes().split()))
        return cls(identity, result.epochs, "epochs", bool(Census.of(result.run_dir).damaged))

    @classmethod
    def by_sweep(cls, folder: Path, runs: int, status: str) -> Self:
        info = read_sweep_info(folder)
        identity = _digest(json.dumps(info["definition"], sort_keys=True).encode())
        return cls(identity, runs, "runs", info["status"] == COMPLETE != status)


def stamps(held: Sequence[Held]) -> str:
    """For a page: how much of which folders it shows."""
    return "".join(f"<!-- run {one.identity}: {one.amount} {one.unit} -->" for one in held)


def _shows_more(page: Path, held: Sequence[Held]) -> bool:
    shown = {identity.decode(): int(amount) for identity, amount in _STAMP.findall(page.read_bytes())}
    if not shown:
        # An earlier relaylab wrote it, of the folders as they were then.
        return any(one.damaged for one in held)
    return any(shown.get(one.identity, 0) > one.amount for one in held)


def sparing(page: Path, held: Sequence[Held]) -> Path:
    """Where to write a page of these folders: ``page``, or beside it if the one there is all that is left of some."""
    if not (page.is_file() and _shows_more(page, held)):
        return page
    unit = held[0].unit
    beside = page.with_stem(f"{page.stem}-{sum(one.amount for one in held)}-{unit}")
    _log.warning("%s is kept, because %s have been lost since it was written. The new page is %s.", page, unit, beside)
    return beside


MAX_COMPARED = 12
_SCRIPTS = ("plot.js", "epochs.js")
_COMPARISON = re.compile(rb"<title>\d+ runs compared</title>")


def figure_folder(path: Path) -> Path:
    return path.with_name("figures" if path.stem == "report" else f"{path.stem}-figures")


def _write(path: Path, title: str, sections: Iterable[str]) -> None:
    replace_file(path, page(title, [tag("h1", title), *sections], _SCRIPTS))


def write_run_page(result: RunResult) -> None:
    sections = [*run_sections(result, None), stamps([Held.by_run(result)])]
    _write(result.run_dir / "report.html", f"Run {result.run_dir.resolve().name}", sections)


def _signature(paths: Sequence[Path]) -> str:
    """By which a comparison's page is known to be of these folders."""
    names = b"\0".join(sorted(os.fsencode(path.resolve()) for path in paths))
    return f"<!-- of {hashlib.sha256(names).hexdigest()[:16]} -->"


def page_path(paths: Sequence[Path], out: str | os.PathLike[str] | None) -> Path:
    if out is not None and not Path(out).is_dir():
        return Path(out)
    if len(paths) == 1:
        return Path(paths[0] if out is None else out, "report.html")
    names = (Path(out or "", f"comparison{f'-{number}' * (number > 1)}.html") for number in count(1))
    return next(name for name in names if not (name.exists() or figure_folder(name).exists()))


def check_replaceable(path: Path, paths: Sequence[Path]) -> None:
    if not path.exists():
        return
    if not (old := path.read_bytes()).startswith(MARK.encode()):
        raise InputError(f"{path} exists, and is not a report; give --out another name")
    if (_COMPARISON.search(old) or len(paths) > 1) and _signature(paths).encode() not in old:
        raise InputError(f"{path} is the report of other runs; give --out another name, or remove it")


def write_page(paths: Sequence[Path], out: str | os.PathLike[str] | None) -> tuple[Path, tuple[str, ...]]:
    """The page's path, and its verdict if it has one."""
    if not 1 <= len(paths) <= MAX_COMPARED:
        raise InputError(f"a report is of 1 to {MAX_COMPARED} runs, not {len(paths)}; `relaylab sweep` compares more")
    if len(paths) == 1 and (paths[0] / "sweep.json").is_file():
        from ..results.sweep import load_findings

        results, swept = [], load_findings(paths[0])
        held = [Held.by_sweep(paths[0], swept[1].finished, swept[0].status)]
    else:
        results, swept = list(map(load_run, paths)), None
        held = list(map(Held.by_run, results))
    path = sparing(page_path(paths, out), held)
    check_replaceable(path, paths)
    figures, name, verdict = figure_folder(path), paths[0].resolve().name, ()
    try:
        if len(paths) > 1:
            from ..results.explain.comparison import Comparison
            from .comparison_page import comparison_sections

            comparison = Comparison(results)
            title, verdict = f"{len(paths)} runs compared", comparison.summary()
            sections = comparison_sections(comparison, figures)
        elif swept:
            from .sweep_page import sweep_sections

            title, verdict, sections = f"Sweep {name}", swept[0].verdict, sweep_sections(*swept, figures)
        else:
            title, sections = f"Run {name}", run_sections(results[0], figures)
        path.parent.mkdir(parents=True, exist_ok=True)
        _write(path, title, [*sections, stamps(held), _signature(paths) * (len(paths) > 1)])
    except (LookupError, TypeError, AttributeError) as error:
        raise InputError(
            f"{', '.join(map(str, paths))}: the files are not as relaylab wrote them ({error!r})"
        ) from None
    return path, verdict
