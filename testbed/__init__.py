"""Experiments from Python: all that the ``relaylab`` command does, with typed results.

Names load on first use, so that ``--help`` does not wait for the compiler.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .config.loading import load_scenario as load_scenario
    from .config.scenario import Scenario as Scenario
    from .errors import InputError as InputError
    from .errors import RunError as RunError
    from .results.summary import RunResult as RunResult
    from .results.summary import UserResult as UserResult
    from .results.summary import load_run as load_run
    from .running import run as run

_HOMES = {
    "InputError": "errors",
    "RunError": "errors",
    "RunResult": "results.summary",
    "Scenario": "config.scenario",
    "UserResult": "results.summary",
    "load_run": "results.summary",
    "load_scenario": "config.loading",
    "run": "running",
}

__all__ = sorted(_HOMES)  # pyright: ignore[reportUnsupportedDunderAll]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return list(__all__)
