"""The computer on which a run was started: it starts, watches and scores the radios."""
