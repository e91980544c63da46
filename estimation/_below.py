"""The public names that live in lower folders. The lazy loader finds only what is in this package."""

# ruff: noqa: F401
from ..common.text import ReadError, read_text
