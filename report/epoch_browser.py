"""The part of a report in which the reader picks an epoch. Epochs are kept compressed, in blocks."""

import gzip
import json
from base64 import b64encode
from pathlib import Path

from ..results.explain.epoch_view import EpochView
from .markup import asset, tag

PAGE_BYTES = 4_000_000
"""What a page holds of its epochs. Later blocks are files in its figures' folder."""
_BLOCK_BYTES = 1_000_000


class EpochBrowser:
    def __init__(self, figures: Path, prefix: str, room: int = PAGE_BYTES) -> None:
        self._figures, self._prefix, self._room = figures, prefix, room
        self._open: list[str] = []
        self._open_bytes = self._first = self._last = 0
        self._first_beside: int | None = None
        self._blocks: list[dict[str, int | str]] = []

    def add(self, view: EpochView) -> None:
        self._first, self._last = self._first if self._open else view["epoch"], view["epoch"]
        self._open.append(json.dumps(view, separators=(",", ":")))
        self._open_bytes += len(self._open[-1])
        if self._open_bytes >= _BLOCK_BYTES:
            self._close_block()

    def _close_block(self) -> None:
        data = b64encode(gzip.compress(f"[{','.join(self._open)}]".encode(), 6, mtime=0)).decode()
        first = self._first
        self._open, self._open_bytes, self._room = [], 0, self._room - len(data)
        if self._room >= 0:
            self._blocks.append({"first": first, "data": data})
            return
        if self._first_beside is None:
            self._first_beside = first
        # A page that is opened as a file may load a script from beside it, but may not fetch.
        name = f"{self._prefix}epochs-{first}.js"
        self._figures.mkdir(exist_ok=True)
        (self._figures / name).write_text(f'document.currentScript.block = "{data}";\n', encoding="ascii")
        self._blocks.append({"first": first, "file": f"{self._figures.name}/{name}"})

    def section(self) -> str:
        if self._open:
            self._close_block()
        beside = ""
        if self._first_beside is not None:
            text = f"Epochs from {self._first_beside:,} on do not fit in this file. They are read from the folder "
            beside = tag("p", f"{text}{self._figures.name}, so keep that beside it.", "caption")
        blocks = json.dumps(self._blocks).replace("<", "\\u003c")
        return (
            f"<h2 id={self._prefix}epochs>Epoch by epoch</h2>{beside}"
            f"<div class=epochs data-key={self._prefix}epoch data-last={self._last}>{asset('epochs.html')}"
            f'<script type="application/json">{blocks}</script></div>'
        )
