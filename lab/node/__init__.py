"""A host's radios, each in a process of its own."""
