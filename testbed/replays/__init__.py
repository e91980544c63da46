"""Records what the nodes of a run received, and replays runs and link captures."""
