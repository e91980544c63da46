"""What a radio's process prints is logged in whole lines, however the pipe cuts it."""

import os
import threading
from queue import SimpleQueue

import pytest

from relaylab.testbed.worlds.lab.node.printed import LONGEST_LINE, read_pieces, whole_lines

NEVER_S = 3600


def queued(data, step, ended=True):
    pieces = SimpleQueue()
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


def test_a_line_without_an_end_is_not_hoarded():
    given = list(whole_lines(queued(b"U" * (2 * LONGEST_LINE + 5), 100), NEVER_S))
    assert given == ["U" * LONGEST_LINE, "U" * LONGEST_LINE, "U" * 5]


def test_a_pipe_is_read_to_its_end_and_closed():
    text = "".join(f"line {number} of β\n" for number in range(20_000))
    reading, writing = os.pipe()
    pipe, pieces = os.fdopen(reading, "rb"), SimpleQueue()
    threading.Thread(target=read_pieces, args=(pipe, pieces), daemon=True).start()
    with os.fdopen(writing, "wb") as other_end:
        other_end.write(text.encode())
    given = list(whole_lines(pieces, NEVER_S))
    assert "".join(given) == text and all(lines.endswith("\n") for lines in given) and pipe.closed
