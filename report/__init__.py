"""What people look at: the reports of runs and sweeps, and the live page."""
