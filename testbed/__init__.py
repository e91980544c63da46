"""Experiments from Python: all that the ``relaylab`` command does, with typed results.

Names load on first use, so that ``--help`` does not wait for the compiler.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from . import caches

if TYPE_CHECKING:
    from .channels.casting import Cast as Cast
    from .commands.linking import link as link
    from .commands.replaying import replay as replay
    from .commands.running import run as run
    from .commands.sweeping import sweep as sweep
    from .config.loading import load_scenario as load_scenario
    from .config.scenario import Scenario as Scenario
    from .config.templates import init as init
    from .errors import InputError as InputError
    from .errors import RunError as RunError
    from .files import estimate as estimate
    from .files import estimate_manifest as estimate_manifest
    from .files import inspect as inspect
    from .pages.live import LivePage as LivePage
    from .pages.report import report as report
    from .protocol.behaviour import Behaviour as Behaviour
    from .protocol.relays.scheme import RelayScheme as RelayScheme
    from .results.flows import FlowResult as FlowResult
    from .results.gains import BehaviourResult as BehaviourResult
    from .results.summary import RunResult as RunResult
    from .results.summary import UserResult as UserResult
    from .results.summary import load_run as load_run
    from .studies.link_results import LinkPoint as LinkPoint
    from .studies.link_results import LinkResult as LinkResult
    from .studies.matches import Match as Match
    from .studies.matches import match as match
    from .studies.reproduction import Reproduction as Reproduction
    from .studies.reproduction import reproduce as reproduce
    from .sweeps.results import SweepResult as SweepResult
    from .sweeps.results import SweepRow as SweepRow
    from .sweeps.results import load_sweep as load_sweep
    from .traffic.flow import Flow as Flow
    from .worlds.lab.doctor.checkup import Checkup as Checkup
    from .worlds.lab.doctor.checkup import doctor as doctor
    from .worlds.lab.doctor.sounding import sound as sound
    from .worlds.lab.files.keys import make_keys as make_keys
    from .worlds.lab.node.server import serve_node as serve_node
    from .worlds.lab.virtual.labs import virtual_lab as virtual_lab

_HOMES = {
    "load_scenario": "config.loading",
    "Scenario": "config.scenario",
    "init": "config.templates",
    "InputError": "errors",
    "RunError": "errors",
    "Checkup": "worlds.lab.doctor.checkup",
    "doctor": "worlds.lab.doctor.checkup",
    "make_keys": "worlds.lab.files.keys",
    "serve_node": "worlds.lab.node.server",
    "sound": "worlds.lab.doctor.sounding",
    "virtual_lab": "worlds.lab.virtual.labs",
    "LivePage": "pages.live",
    "report": "pages.report",
    "estimate": "files",
    "estimate_manifest": "files",
    "inspect": "files",
    "Cast": "channels.casting",
    "replay": "commands.replaying",
    "RelayScheme": "protocol.relays.scheme",
    "Flow": "traffic.flow",
    "Behaviour": "protocol.behaviour",
    "RunResult": "results.summary",
    "FlowResult": "results.flows",
    "BehaviourResult": "results.gains",
    "UserResult": "results.summary",
    "load_run": "results.summary",
    "run": "commands.running",
    "link": "commands.linking",
    "LinkPoint": "studies.link_results",
    "LinkResult": "studies.link_results",
    "Match": "studies.matches",
    "match": "studies.matches",
    "Reproduction": "studies.reproduction",
    "reproduce": "studies.reproduction",
    "SweepResult": "sweeps.results",
    "SweepRow": "sweeps.results",
    "load_sweep": "sweeps.results",
    "sweep": "commands.sweeping",
}

__all__ = sorted(_HOMES)  # pyright: ignore[reportUnsupportedDunderAll]

caches.provide_caches()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return list(__all__)
