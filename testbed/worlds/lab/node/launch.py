"""Starts a radio's process. Imports make little garbage, so the collector rests until they are done."""

import gc

if __name__ == "__main__":
    gc.disable()
    from .worker import main

    gc.freeze()
    gc.enable()
    main()
