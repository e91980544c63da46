"""The public names that live in lower folders. The lazy loader finds only what is in this package."""

# ruff: noqa: F401
from ..channels.role_assignment import Cast
from ..nodes.behaviour import Behaviour
from ..nodes.relays.scheme import RelayScheme
from ..results.cheats import BehaviourResult
from ..results.flows import FlowResult
from ..results.match import Match
from ..results.summary import NodeEnergy, RunResult, UserResult, load_run
from ..results.sweep import SweepResult, SweepRow, load_sweep
from ..scenario.keys import Scenario
from ..scenario.loading import load_scenario
from ..scenario.template import init
