"""Names the user's code that an error came from, by its key in the scenario."""

import inspect
import traceback
from collections.abc import Callable
from contextlib import AbstractContextManager
from types import TracebackType

from ...matching.blame import failure, is_interruption, original
from ...matching.plugins import load_object
from ..config.scenario import Scenario, named_code
from ..errors import RunError


def _is_foreseen(error: BaseException) -> bool:
    """Other libraries' errors have an ``exit_code`` too, and it may be 0."""
    ours = any(kind.__module__.startswith("relaylab.") for kind in type(error).__mro__)
    return ours and hasattr(error, "exit_code")


def _modules_of(spec: str) -> set[str]:
    """Where the named object and its bases were written, outside relaylab."""
    found = load_object(spec)
    kinds = (found if inspect.isclass(found) else type(found)).__mro__
    modules = {str(getattr(one, "__module__", "")) for one in (found, *kinds)}
    return {module for module in modules if module.partition(".")[0] not in ("relaylab", "builtins", "abc", "typing")}


class _Blame(AbstractContextManager[None]):
    # Not a generator: contextlib would let a user's StopIteration through.

    def __init__(self, scenario: Scenario) -> None:
        self._named = named_code(scenario)

    def __exit__(self, kind: object, error: BaseException | None, trace: TracebackType | None) -> None:
        if error is None or _is_foreseen(error) or is_interruption(error):
            return
        error = original(error)
        frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
        modules = {frame.f_globals.get("__name__") for frame in frames}
        # The market's code is mostly blamed where it is called, so it is the last suspect in a file that has both.
        suspects = sorted(self._named.items(), key=lambda item: item[0].startswith("market."))
        blamed = [(key, spec) for key, spec in suspects if modules & _modules_of(spec)][:1]
        if not blamed and isinstance(error, SystemExit):
            blamed = suspects
        if blamed:
            names = " or ".join(f"{key} {spec}" for key, spec in blamed)
            raise RunError(f"{names} failed with {failure(error)}") from error


def blame_named_code(scenario: Scenario) -> AbstractContextManager[None]:
    """An error or an exit that passed through a file that the scenario names becomes a RunError with key and line."""
    return _Blame(scenario)


def after_failure(tidy_up: Callable[[], object]) -> None:
    """Code that has failed may fail again, or exit, as it is closed. That must not hide the cause."""
    try:
        tidy_up()
    except BaseException as error:
        if is_interruption(error):
            raise
