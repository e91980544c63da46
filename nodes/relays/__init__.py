"""The ways of relaying, one in each file."""
