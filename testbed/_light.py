"""The public names from lower folders that load in a moment. See ``_below``."""

# ruff: noqa: F401
from ..common.errors import InputError, RunError
from ..traffic.flow import Flow
