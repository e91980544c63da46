"""The roles that nodes play. Each is a generator of requests: it does no I/O and has no clock."""
