"""What Windows does otherwise, by its own documentation. It is faked here."""

import os
import signal
import subprocess
import sys

import pytest

from relaylab.common import folders
from relaylab.common.processes import start_python
from relaylab.lab.node import line


@pytest.mark.parametrize("refusals", [3, 1000])
def test_a_file_that_a_reader_has_open_is_replaced_once_it_is_closed(refusals, tmp_path, monkeypatch):
    replace, left = os.replace, [refusals]

    def on_windows(source, target):
        left[0] -= 1
        if left[0] >= 0:
            raise PermissionError(13, "Zugriff verweigert")
        replace(source, target)

    (path := tmp_path / "run.json").write_text("old")
    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", on_windows)
        patch.setattr(sys, "platform", "win32")
        patch.setattr(folders, "_PAUSE_S", 0)
        if refusals == 3:
            folders.replace_file(path, "new")
        else:
            with pytest.raises(PermissionError):
                folders.replace_file(path, "new")
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == ("new" if refusals == 3 else "old")


def test_a_child_is_in_a_process_group_of_its_own_where_ctrl_c_does_not_reach(monkeypatch):
    monkeypatch.setattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0x200, raising=False)
    monkeypatch.setattr(
        subprocess, "Popen", type("Popen", (), {"__init__": lambda self, _, **keys: vars(self).update(keys)})
    )
    assert start_python("any").creationflags == 0x200


def test_ctrl_break_ends_a_radio_as_ctrl_c_does(monkeypatch):
    monkeypatch.setattr(signal, "SIGBREAK", 21, raising=False)
    assert set(line.ending_signals()) == {signal.SIGINT, signal.SIGTERM, 21}
