"""All that turns figures into sentences, for the terminal, the log and the pages alike."""
