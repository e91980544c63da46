"""The leasing protocol: schedules, relay schemes, the roles that nodes play, and the host that serves them."""
