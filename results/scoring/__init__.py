"""Turns what was told of an epoch into its record. It alone may know the true channel."""
