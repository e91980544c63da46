"""Scores each epoch from the nodes' notes, sums the epochs up, and keeps them in a run folder."""
