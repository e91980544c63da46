"""The public functions that choose a world, run it, and write the report."""
