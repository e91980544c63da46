"""Studies that need no radios: matching on files of markets, and the paper's figures."""
