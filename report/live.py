"""A read-only page on loopback that shows a run as it goes."""

import json
import threading
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any, Self, cast

from ..common.errors import InputError
from ..results.explain.epoch_view import FRAME_COLOURS, FRAME_PARTS, frame_parts, link_tables, remarks, user_lines
from ..results.record import EpochRecord
from .markup import asset, page

_HISTORY = 60
_LAST_LOOK_S = 1.0


class LivePage:
    """A context manager, to pass to ``run`` as ``live``. Open ``url`` in a browser.

    The run only replaces values here, and browsers are served by other threads, so none of them can delay it.
    """

    def __init__(self, port: int = 0) -> None:
        self._state: dict[str, Any] = {"history": [], "constellations": {}, "sync": {}, "faults": {}, "ended": False}
        self._state |= {"timing": {}, "parts": list(zip(FRAME_PARTS, FRAME_COLOURS, strict=True))}
        self._watched, self._end_seen = False, threading.Event()
        body = [asset("live.html"), asset("terms.html")]
        html, answer = page("relaylab, live", body, ["plot.js", "live.js"]).encode(), self._answer

        class Handler(BaseHTTPRequestHandler):
            timeout = 10

            def do_GET(self) -> None:
                # A foreign name that resolves to loopback would let another site read the page.
                if self.headers.get("Host", "").rsplit(":", 1)[0] not in ("127.0.0.1", "localhost"):
                    self.send_error(403)
                elif self.path not in ("/", "/state.json"):
                    self.send_error(404)
                else:
                    kind, body = ("text/html", html) if self.path == "/" else ("application/json", answer())
                    self.send_response(200)
                    self.send_header("Content-Type", f"{kind}; charset=utf-8")
                    self.send_header("Content-Length", str(len(body)))
                    self.send_header("Cache-Control", "no-store")
                    self.end_headers()
                    self.wfile.write(body)

            def handle(self) -> None:
                with suppress(OSError):
                    super().handle()

            def log_message(self, format: str, *args: Any) -> None:
                """Requests are of no interest."""

        try:
            self._server = ThreadingHTTPServer(("127.0.0.1", port), Handler)
        except (OSError, OverflowError) as error:
            raise InputError(f"the live page cannot use port {port} ({error}); choose another") from None
        self.url = f"http://127.0.0.1:{self._server.server_port}/"
        threading.Thread(target=self._server.serve_forever, args=(0.05,), daemon=True).start()

    def _answer(self) -> bytes:
        state, self._watched = self._state, True
        if state["ended"]:
            self._end_seen.set()
        return json.dumps(state).encode()

    def _put(self, **changes: Any) -> None:
        self._state = self._state | changes

    def note(self, event: dict[str, Any]) -> None:
        """Shows an event of the run."""
        state, node = self._state, event["node"]
        match event["kind"]:
            case "opened":
                self._put(folder=event["folder"], epochs=event["epochs"], ending=None)
            case "ended":
                self._put(ending=event["text"], finished=event["finished"])
            case "started":
                self._put(world=event["world"])
            case "spectrum":
                self._put(spectrum=event)
            case "constellation":
                self._put(constellations=state["constellations"] | {node: event})
            case "sync":
                self._put(sync=state["sync"] | {node: event["state"]})
            case "timing":
                self._put(timing=state["timing"] | {node: event["figures"]})
            case "health":
                self._put(faults=state["faults"] | {node: dict(event["faults"])})

    def epoch(self, record: EpochRecord) -> None:
        """Shows a finished epoch, given its record."""
        typed = cast(EpochRecord, record)
        entry = {"epoch": record["epoch"], "parts": frame_parts(typed)}
        last = {key: record[key] for key in ("epoch", "leases", "primaries", "estimates", "relay")}
        last |= {"users": user_lines(typed), "remarks": remarks(typed), "links": link_tables(typed, truth=False)}
        self._put(last=last, history=[*self._state["history"][1 - _HISTORY :], entry])

    def close(self) -> None:
        """Shows that the run has ended, and stops serving."""
        self._put(ended=True)
        if self._watched:
            self._end_seen.wait(_LAST_LOOK_S)
        self._server.shutdown()
        self._server.server_close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
