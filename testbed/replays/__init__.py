"""``replay``: today's receiver on recorded IQ, or a capture's links through matching or simulated radios."""
