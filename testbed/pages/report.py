"""``report``: one HTML file that works offline."""

import os
from collections.abc import Iterable
from pathlib import Path

from ..errors import InputError
from ..folders import replace_file
from ..results.summary import RunResult, load_run
from .comparison import comparison_sections
from .markup import MARK, page, tag
from .run_page import run_sections
from .sparing import sparing, stamps

MAX_COMPARED = 12
_SCRIPTS = ("plot.js", "offers.js")


def figure_folder(path: Path) -> Path:
    return path.with_name("figures" if path.stem == "report" else f"{path.stem}-figures")


def _write(path: Path, title: str, sections: Iterable[str]) -> None:
    replace_file(path, page(title, [tag("h1", title), *sections], _SCRIPTS))


def write_run_page(result: RunResult) -> None:
    sections = [*run_sections(result, None), stamps([result])]
    _write(result.run_dir / "report.html", f"Run {result.run_dir.resolve().name}", sections)


def report(*folders: str | os.PathLike[str], out: str | os.PathLike[str] | None = None) -> Path:
    """Writes the page of a run or a sweep, or of several runs side by side, and gives its path.

    The figures also go, as PDF and SVG, into a folder beside it. A page that shows epochs which a folder has lost
    since is kept, and the new one gets another name.
    """
    paths = [Path(folder) for folder in folders]
    if not 1 <= len(paths) <= MAX_COMPARED:
        raise InputError(f"a report is of 1 to {MAX_COMPARED} runs, not {len(paths)}; `relaylab sweep` compares more")
    path = Path(out) if out is not None else paths[0] / "report.html" if len(paths) == 1 else Path("comparison.html")
    path = path / "report.html" if path.is_dir() else path
    results = [] if len(paths) == 1 and (paths[0] / "sweep.json").is_file() else list(map(load_run, paths))
    path = sparing(path, results)
    figures, name = figure_folder(path), paths[0].resolve().name
    if len(paths) > 1:
        title, sections = f"{len(paths)} runs compared", comparison_sections(results, figures)
    elif not results:
        from ..sweeps.results import load_sweep
        from .sweep_page import sweep_sections

        title, sections = f"Sweep {name}", sweep_sections(load_sweep(paths[0]), figures)
    else:
        title, sections = f"Run {name}", run_sections(results[0], figures)
    if path.exists() and not path.read_bytes().startswith(MARK.encode()):
        raise InputError(f"{path} exists, and is not a report; give --out another name")
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        _write(path, title, [*sections, stamps(results)])
    except (LookupError, TypeError, AttributeError) as error:
        raise InputError(
            f"{', '.join(map(str, paths))}: the files are not as relaylab wrote them ({error!r})"
        ) from None
    return path
