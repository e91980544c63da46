"""Names the user's relay scheme or flow that an error came from."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager

from ...matching.blame import failure
from ...matching.plugins import load_object
from ..config.scenario import Scenario, named_code
from ..errors import RunError


@contextmanager
def blame_named_code(scenario: Scenario) -> Iterator[None]:
    """An error that passed through a file that the scenario names becomes a RunError with its key and line."""
    try:
        yield
    except Exception as error:
        if hasattr(error, "exit_code"):
            raise
        modules = {frame.f_globals.get("__name__") for frame, _ in traceback.walk_tb(error.__traceback__)}
        for key, spec in named_code(scenario).items():
            if not key.startswith("market.") and load_object(spec).__module__ in modules:
                raise RunError(f"{key} {spec} failed with {failure(error)}") from error
        raise
