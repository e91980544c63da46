"""Runs all nodes in one process, in virtual time, over the simulated air."""
