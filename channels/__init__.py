"""Where links come from: geometry, fading, captures and their casts."""
