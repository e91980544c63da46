"""What the commands on one file do: ``estimate``, ``inspect`` and ``match``."""
