"""Starts a radio's process. Loading makes little garbage, so the collector rests until the worker has loaded."""

import gc

if __name__ == "__main__":
    gc.disable()
    from .worker import main

    main()
