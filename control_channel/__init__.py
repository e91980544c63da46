"""What nodes say to each other: the codec, its authentication, retries, and noticing agreement.

These are the testbed's own parts and not public API. The wire format is in docs/air-interface.md.
"""
