"""Readers of link captures, and their alignment in time. The public names are in `relaylab.estimation`."""
