"""The roles that nodes play. Each is a generator of the requests in ``requests``: it does no I/O and has no clock."""
