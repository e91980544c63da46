"""What a radio's process prints is logged in whole lines, however the pipe cuts it."""

import os
import threading
from queue import Empty, Queue

import pytest

from relaylab.lab.node import process as printed
from relaylab.lab.node.process import LONGEST_LINE, MOST_PIECES, read_pieces, whole_lines

NEVER_S = 3600


def queued(data, step, ended=True):
    pieces = Queue()
    for piece in [data[start : start + step] for start in range(0, len(data), step)] + [b""] * ended:
        pieces.put(piece)
    return pieces


@pytest.mark.parametrize("step", [1, 2, 3, 7, 1000])
def test_no_line_and_no_character_is_cut_where_a_piece_ends(step):
    text = "β = 0.5, τ = 0.25 📡\r\n  File 'mine.py', line 3\n\nlast, without an end"
    given = list(whole_lines(queued(text.encode(), step), NEVER_S))
    assert "".join(given) == text and [line for lines in given for line in lines.splitlines()] == text.splitlines()


def test_bytes_that_are_no_text_are_marked_and_hide_nothing():
    assert list(whole_lines(queued(b"a\xffb\nc\xce", 1), NEVER_S)) == ["a\ufffdb\n", "c\ufffd"]


def test_letters_that_never_end_their_line_come_out_while_the_process_runs():
    pieces = queued(b"ready\nUUO\xce", 1, ended=False)
    lines = whole_lines(pieces, patience_s=0.01)
    assert [next(lines), next(lines)] == ["ready\n", "UUO"]
    pieces.put(b"\xb2\n")
    assert next(lines) == "β\n"


class Script:
    """A queue whose pieces come at these times, and its clock."""

    def __init__(self, arrivals):
        self.arrivals, self.now = [*arrivals.items(), (99, "")], 0

    def monotonic(self):
        return self.now

    def get(self, timeout):
        if timeout is not None and self.arrivals[0][0] > self.now + timeout:
            self.now += timeout
            raise Empty
        self.now, text = self.arrivals.pop(0)
        return text.encode()


@pytest.mark.parametrize(
    ("arrivals", "logged"),
    [
        ({0: "U", 0.2: "U", 0.4: "O", 0.6: "U", 0.8: "L"}, {0.5: "UUO", 1.1: "UL"}),
        ({0: "a\n", 7: "b", 7.4: "c\n"}, {0: "a\n", 7.4: "bc\n"}),
        ({0: "a", 0.4: "\nb", 0.8: "c\n"}, {0.4: "a\n", 0.8: "bc\n"}),
    ],
    ids=["a trickle of letters", "a line after a pause", "a line that begins with another's end"],
)
def test_a_line_has_half_a_second_from_its_first_letter(monkeypatch, arrivals, logged):
    monkeypatch.setattr(printed, "time", script := Script(arrivals))
    assert {round(script.now, 6): lines for lines in whole_lines(script)} == logged


def test_a_line_without_an_end_is_not_hoarded():
    given = list(whole_lines(queued(b"U" * (2 * LONGEST_LINE + 5), 100), NEVER_S))
    assert given == ["U" * LONGEST_LINE, "U" * LONGEST_LINE, "U" * 5]


def test_a_pipe_is_read_to_its_end_and_closed():
    text = "".join(f"line {number} of β\n" for number in range(20_000))
    reading, writing = os.pipe()
    pipe, pieces = os.fdopen(reading, "rb"), Queue(MOST_PIECES)
    threading.Thread(target=read_pieces, args=(pipe, pieces), daemon=True).start()

    def write():
        with os.fdopen(writing, "wb") as other_end:
            other_end.write(text.encode())

    threading.Thread(target=write, daemon=True).start()
    given = list(whole_lines(pieces, NEVER_S))
    assert "".join(given) == text and all(lines.endswith("\n") for lines in given) and pipe.closed
