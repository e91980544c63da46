"""What an experiment is: its keys, how a file of them is loaded, and how older stored files are read."""
