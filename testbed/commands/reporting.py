"""What a run leaves for people to read, however it ends."""

import os
from collections.abc import Callable
from pathlib import Path

from ..experiment.conducting import World, conduct
from ..experiment.ending import Ending
from ..experiment.onlookers import Onlooker
from ..logs import STATUS
from ..progress import Progress
from ..results.store import read_info
from ..results.summary import RunResult, load_run


def reported(result: RunResult) -> RunResult:
    """The same result, once its report is written."""
    try:
        # Matplotlib takes a while to load, and a refused run needs none of it.
        from ..pages.report import write_run_page

        write_run_page(result)
    except BaseException:
        STATUS.info("The report was not written; `relaylab report %s` makes it.", result.run_dir)
        raise
    return result


def _announce(ending: Ending, folder: Path, tell: Callable[..., None]) -> None:
    tell("ended", text=ending.sentence(), finished=ending.finished)
    # A failure's cause is the command's last line.
    STATUS.info("%s Its folder is %s", ending.sentence(with_cause=False), folder)


def _wind_up(folder: Path, error: BaseException, tell: Callable[..., None]) -> None:
    """After a stop or a failure. Nothing that goes wrong here may hide ``error``."""
    cause = str(error) or type(error).__name__
    try:
        result = load_run(folder)
        ending = Ending(result.epochs, read_info(folder)["epochs"], cause)
        if not result.epochs and getattr(error, "exit_code", None) == 2:
            # Bad input is answered at once, in one line.
            tell("ended", text=ending.sentence(), finished=False)
            return
        _announce(ending, folder, tell)
        STATUS.info("The report is %s", reported(result).run_dir / "report.html")
    except Exception as trouble:
        STATUS.info("%s could not be summed up: %s", folder, trouble)


def conduct_and_report(
    world: World, *, out: str | os.PathLike[str] | None, progress: Progress | None, live: Onlooker | None = None
) -> RunResult:
    """Runs it, says how it ended and where its folder is, and writes its report, also after Ctrl-C or a failure."""
    folders: list[Path] = []

    def tell(kind: str, **fields: object) -> None:
        if live:
            live.note({"kind": kind, "node": "", **fields})

    def opened(folder: Path) -> None:
        folders.append(folder)
        tell("opened", folder=str(folder.resolve()), epochs=world.scenario.epochs)

    try:
        result = conduct(world, out=out, progress=progress, live=live, opened=opened)
    except BaseException as error:
        if folders:
            _wind_up(folders[0], error, tell)
        raise
    _announce(Ending(result.epochs, world.scenario.epochs, None), result.run_dir, tell)
    return reported(result)
