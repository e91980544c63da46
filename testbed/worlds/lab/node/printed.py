"""Puts what a process prints together into lines: a pipe hands it over in pieces that may end anywhere."""

import codecs
import os
import time
from collections.abc import Iterator
from queue import Empty, Queue
from typing import IO

LONGEST_LINE = 10_000
# A process that prints faster than it can be logged must wait, or its last lines would come after its end.
MOST_PIECES = 4
# UHD prints single letters, and never ends the line.
_PATIENCE_S = 0.5


def read_pieces(pipe: IO[bytes], pieces: Queue[bytes]) -> None:
    """For a thread of its own, since Windows cannot wait on a pipe for a limited time. The last piece is empty."""
    try:
        with pipe:
            while piece := os.read(pipe.fileno(), LONGEST_LINE):
                pieces.put(piece)
    finally:
        pieces.put(b"")


def whole_lines(pieces: Queue[bytes], patience_s: float = _PATIENCE_S) -> Iterator[str]:
    """One or more lines at a time. A line is cut only once it is ``patience_s`` old or ``LONGEST_LINE`` long."""
    decoder = codecs.getincrementaldecoder("utf-8")(errors="replace")
    unended, due = "", 0.0
    while True:
        try:
            piece = pieces.get(timeout=max(due - time.monotonic(), 0) if unended else None)
        except Empty:
            yield unended
            unended = ""
            continue
        text = unended + decoder.decode(piece, final=not piece)
        cut = text.rfind("\n") + 1
        if not piece or len(text) - cut >= LONGEST_LINE:
            cut = len(text)
        if cut or not unended:
            due = time.monotonic() + patience_s
        unended = text[cut:]
        if cut:
            yield text[:cut]
        if not piece:
            return
