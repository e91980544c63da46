"""``report``: one HTML file that works offline."""

import hashlib
import os
import re
from collections.abc import Iterable, Sequence
from itertools import count
from pathlib import Path

from ..errors import InputError
from ..folders import replace_file
from ..results.summary import RunResult, load_run
from .markup import MARK, page, tag
from .run_page import run_sections
from .sparing import Held, sparing, stamps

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


def _place(paths: Sequence[Path], out: str | os.PathLike[str] | None) -> Path:
    if out is not None and not Path(out).is_dir():
        return Path(out)
    if len(paths) == 1:
        return Path(paths[0] if out is None else out, "report.html")
    names = (Path(out or "", f"comparison{f'-{number}' * (number > 1)}.html") for number in count(1))
    return next(name for name in names if not (name.exists() or figure_folder(name).exists()))


def _check_replaceable(path: Path, paths: Sequence[Path]) -> None:
    if not path.exists():
        return
    if not (old := path.read_bytes()).startswith(MARK.encode()):
        raise InputError(f"{path} exists, and is not a report; give --out another name")
    if (_COMPARISON.search(old) or len(paths) > 1) and _signature(paths).encode() not in old:
        raise InputError(f"{path} is the report of other runs; give --out another name, or remove it")


def _redraw_link(folder: Path, path: Path) -> Path:
    from ..studies.link_results import load_link
    from .link_page import write_link_page

    result = load_link(folder)
    _check_replaceable(path, [folder])
    path.parent.mkdir(parents=True, exist_ok=True)
    write_link_page(result, path, figure_folder(path))
    return path


def report(*folders: str | os.PathLike[str], out: str | os.PathLike[str] | None = None) -> Path:
    """Writes the page of a run, a sweep or a link test, or of several runs side by side, and gives its path.

    The figures also go, as PDF and SVG, into a folder beside it. A page that shows epochs or runs which a folder
    has lost since is kept, and the new one gets another name. So does a second comparison, unless ``out`` names the
    page of the same runs.
    """
    return write_report(folders, out)[0]


def write_report(
    folders: Sequence[str | os.PathLike[str]], out: str | os.PathLike[str] | None
) -> tuple[Path, tuple[str, ...]]:
    """The page's path, and its verdict if it has one."""
    paths = [Path(folder) for folder in folders]
    if not 1 <= len(paths) <= MAX_COMPARED:
        raise InputError(f"a report is of 1 to {MAX_COMPARED} runs, not {len(paths)}; `relaylab sweep` compares more")
    if len(paths) == 1 and (paths[0] / "link.json").is_file():
        return _redraw_link(paths[0], _place(paths, out)), ()
    if len(paths) == 1 and (paths[0] / "sweep.json").is_file():
        from ..sweeps.results import load_findings

        results, swept = [], load_findings(paths[0])
        held = [Held.by_sweep(paths[0], swept[1].finished, swept[0].status)]
    else:
        results, swept = list(map(load_run, paths)), None
        held = list(map(Held.by_run, results))
    path = sparing(_place(paths, out), held)
    _check_replaceable(path, paths)
    figures, name, verdict = figure_folder(path), paths[0].resolve().name, ()
    try:
        if len(paths) > 1:
            from ..sweeps.compared import Comparison
            from .comparison import comparison_sections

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
