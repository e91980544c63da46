"""However a run ends, the terminal says how, at which epoch and where its folder is, and its report is written."""

import pytest

from relaylab.results.listeners import ShowProgress

pytestmark = pytest.mark.usefixtures("no_charts")
SHORT = ("small", "--epochs", 3, "--set", "frame.per_epoch=1")


def press_ctrl_c_after(monkeypatch, epochs):
    def epoch(self, record):
        if record["epoch"] + 1 == epochs:
            raise KeyboardInterrupt

    monkeypatch.setattr(ShowProgress, "epoch", epoch)


def test_a_run_and_its_replay_say_that_they_finished_or_were_stopped(cli, tmp_path, monkeypatch):
    assert (
        "The run finished, with 3 of 3 epochs done. Its folder is whole" in cli("run", *SHORT, "--out", "whole").stderr
    )
    assert "3 of 3 epochs done. Its folder is again" in cli("replay", "whole", "--out", "again").stderr
    press_ctrl_c_after(monkeypatch, 2)
    for name, command in (("run", ("run", *SHORT)), ("replay", ("replay", "whole", "--level", "model"))):
        done, ending = (
            cli(*command, "--out", name),
            "The run was stopped by Ctrl-C in epoch 2, with 2 of 3 epochs done.",
        )
        assert done.returncode == 130 and f"{ending} Its folder is {name}" in done.stderr and done.stdout == ""
        assert ending in (tmp_path / name / "report.html").read_text(encoding="utf-8")


def test_a_failed_run_says_where_and_its_report_says_why(cli, tmp_path):
    (tmp_path / "mine.py").write_text("def match(market, epoch):\n    assert epoch < 1, '<b>oops'\n    return []\n")
    done = cli("run", *SHORT, "--set=market.algorithm=mine.py:match", "--set=control.schedule=paper", "--out", "failed")
    assert done.returncode == 1 and "failed in epoch 1, with 1 of 3 epochs done. Its folder is failed" in done.stderr
    assert "<b>oops" in done.stderr.splitlines()[-1]
    page = (tmp_path / "failed" / "report.html").read_text(encoding="utf-8")
    assert "The run failed in epoch 1" in page and "&lt;b&gt;oops" in page and "<b>oops" not in page


def test_a_second_ctrl_c_gives_up_the_report_and_says_how_to_make_it(cli, tmp_path, monkeypatch):
    def interrupted(result):
        raise KeyboardInterrupt

    press_ctrl_c_after(monkeypatch, 1)
    monkeypatch.setattr("relaylab.report.writing.write_run_page", interrupted)
    done = cli("run", *SHORT, "--out", "twice")
    assert done.returncode == 130 and "`relaylab report twice` makes it" in done.stderr
    assert cli("report", "twice").returncode == 0 and (tmp_path / "twice" / "report.html").is_file()
