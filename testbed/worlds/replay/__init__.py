"""Runs the roles again on recorded IQ, or matches the links of a capture."""
