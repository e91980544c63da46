"""``link``: the error rates of one link, with or without a relay, in simulation or on radios."""
