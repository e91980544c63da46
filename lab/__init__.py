"""Runs on radios: lab files, the controller, the nodes that it drives, and the checks of a lab."""
