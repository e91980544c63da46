"""``report``: the page of any stored folder."""

import os
from collections.abc import Sequence
from pathlib import Path

from ..report.writing import check_replaceable, figure_folder, page_path, write_page
from .link_test.page import write_link_page
from .link_test.results import load_link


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
    if len(paths) != 1 or not (paths[0] / "link.json").is_file():
        return write_page(paths, out)
    result, path = load_link(paths[0]), page_path(paths, out)
    check_replaceable(path, paths)
    path.parent.mkdir(parents=True, exist_ok=True)
    write_link_page(result, path, figure_folder(path))
    return path, ()
