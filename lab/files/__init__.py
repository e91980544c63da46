"""Lab files, profiles, calibrations and keys."""
