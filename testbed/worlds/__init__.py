"""Each world serves the roles' requests: simulation, lab and replay."""
