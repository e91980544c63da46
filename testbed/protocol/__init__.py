"""What all nodes agree on before a run: the schedule of an epoch, the data frames, and how rates are chosen."""
