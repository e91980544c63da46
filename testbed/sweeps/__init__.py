"""Many runs over a grid of settings: locally, on a cluster, on a capture, or as a campaign on radios."""
