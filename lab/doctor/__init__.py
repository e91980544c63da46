"""Surveys of a lab: `doctor` and `sound`."""
