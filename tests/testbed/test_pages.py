"""The report and the live page, in headless Chromium."""

import json
import shutil
import socket
import threading
import urllib.error
import urllib.request
from contextlib import contextmanager

import pytest
from playwright.sync_api import expect, sync_playwright
from support.network import BRIEF, TWO_RELAYS, assert_refused, simulate

from relaylab.testbed import LivePage, report, run, sweep

FLAGS = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
FLAGS += ["--disable-component-update", "--disable-sync", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]


@pytest.fixture(scope="module")
def visit(need, tmp_path_factory):
    """visit(url) yields a page, and then checks that it had no error and asked for nothing elsewhere."""
    need(shutil.which("chromium"), "Chromium")
    shots = tmp_path_factory.mktemp("screenshots")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=FLAGS)

        @contextmanager
        def opened(url, name):
            page, troubles = browser.new_page(viewport={"width": 1150, "height": 900}), []
            page.on("console", lambda message: message.type in ("error", "warning") and troubles.append(message.text))
            page.on("pageerror", lambda error: troubles.append(error))
            page.on("request", lambda request: request.url.startswith((url, "data:")) or troubles.append(request.url))
            page.goto(url)
            yield page
            assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
            page.screenshot(path=shots / f"{name}.png", full_page=True)
            page.close()
            assert troubles == []

        yield opened
        browser.close()


def test_a_runs_report_opens_with_the_answer_and_shows_every_negotiation(tmp_path, visit):
    result = run("classroom", out=tmp_path / "<i>run")
    with visit((result.run_dir / "report.html").as_uri(), "run") as page:
        assert page.inner_text("h1") == "Run <i>run"
        answer = page.inner_text(".answer")
        assert "PT0 leased most to ST" in answer and f"{result.primary_bits / 1e3:,.0f} kbit" in answer
        assert f"{result.utility_share:.1%} of the central" in answer
        assert len(page.locator("img").all()) == 6 and page.locator("h2").all_inner_texts()[-1] == "Radio faults"
        page.locator(".offers input").fill("7")
        lease = list(result.records())[7]["leases"][0]
        assert f"ξ {lease['price']}, β {lease['share']}" in page.inner_text(".offers output")
        assert page.locator(".offers circle").count() >= 4
    assert len({lease["share"] for record in result.records() for lease in record["leases"]}) >= 5


def test_runs_side_by_side_with_figures_for_papers(tmp_path, visit, cli):
    folders = [simulate(tmp_path, BRIEF | {"market.algorithm": name}, epochs=3).run_dir for name in ("paper", "proxy")]
    written = json.loads(cli("report", *folders, "--json").stdout)
    with visit((tmp_path / written["report"]).as_uri(), "comparison") as page:
        assert page.locator("table").first.inner_text().split()[-3:] == ["market.algorithm", "paper", "proxy"]
    figures = tmp_path / written["figures"]
    assert len(list(figures.glob("*.pdf"))) == len(list(figures.glob("*.svg"))) == 13
    assert (figures / "run1-timeline.pdf").read_bytes().startswith(b"%PDF")
    (tmp_path / "thesis.html").write_text("mine")
    assert_refused(cli("report", folders[0], "--out", "thesis.html"), "not a report")
    assert_refused(cli("report", tmp_path), "not a run folder")


def test_a_sweeps_report(tmp_path, visit):
    result = sweep(
        None, ["network.secondaries=1,2,6", "market.algorithm=paper,proxy,random"], runs=4, out=tmp_path / "s"
    )
    with visit((result.folder / "report.html").as_uri(), "sweep") as page:
        assert "highest at network.secondaries = 6" in page.inner_text(".answer") and page.locator("img").count() == 7


def test_a_report_of_10_000_epochs_stays_under_5_mb(tmp_path, visit):
    result = simulate(tmp_path, BRIEF | {"market.frame_length": 1}, epochs=4)
    records = list(result.records())
    assert sum(record["offers"] for record in records) > 4 * 30
    with (result.run_dir / "epochs.jsonl").open("w") as file:
        file.writelines(json.dumps(records[epoch % 4] | {"epoch": epoch}) + "\n" for epoch in range(10_000))
    path = report(result.run_dir)
    print(f"{path.stat().st_size / 1e6:.1f} MB")
    assert path.stat().st_size < 5e6
    with visit(path.as_uri(), "long") as page:
        assert page.inner_text(".kind").startswith("10,000 epochs")


def test_the_live_page_follows_a_run_to_its_end(tmp_path, visit):
    with LivePage() as live, visit(live.url, "live") as page:
        thread = threading.Thread(target=lambda: (run("classroom", epochs=8, out=tmp_path, live=live), live.close()))
        thread.start()
        expect(page.locator("#status")).to_contain_text("simulated: 8 epochs done. The run has ended.", timeout=200_000)
        thread.join()
        assert page.locator("#leases tr").count() == 3 and page.locator("#links tr").count() == 9
        assert page.locator("#timeline rect").count() > 16 and page.locator("#spectrum polyline").count() == 1
        assert page.locator("#constellations svg").count() == 4 and page.locator("#constellations circle").count() > 400
        assert "locked" in page.inner_text("#health")


def test_a_stalled_browser_changes_nothing_and_the_page_only_reads(tmp_path):
    with LivePage() as live, socket.create_connection(("127.0.0.1", int(live.url.split(":")[2][:-1]))) as stalled:
        stalled.sendall(b"GET /state.json HTTP/1.1\r\n")
        watched = run(None, TWO_RELAYS, epochs=3, out=tmp_path / "watched", live=live)
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        assert json.load(direct.open(live.url + "state.json"))["last"]["epoch"] == 2
        for request, code in (({"data": b"x"}, 501), ({"headers": {"Host": "example.org"}}, 403)):
            with pytest.raises(urllib.error.HTTPError, match=str(code)):
                direct.open(urllib.request.Request(live.url, **request))
    assert list(watched.records()) == list(simulate(tmp_path, TWO_RELAYS, epochs=3).records())
