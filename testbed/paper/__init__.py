"""``reproduce``: the figures and the claims of the paper."""
