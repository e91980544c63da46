"""The report and the live page, in headless Chromium."""

import json
import re
import shutil
import socket
import threading
import urllib.error
import urllib.request
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from matplotlib.image import imread
from playwright.sync_api import expect, sync_playwright
from support.layout import assert_readable, chart_texts, overprinted
from support.network import BRIEF, TWO_RELAYS, assert_refused, simulate

from relaylab.report import run_page
from relaylab.testbed import LivePage, link, load_run, replay, report, run, sweep

PATIENCE_MS = 300_000
OPENING = ["Nodes and leases", "Contents", "Goodput"]
FLAGS = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
FLAGS += ["--disable-component-update", "--disable-sync", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]

# Python's lists, Markdown, and numbers as only a program would write them.
NOT_FOR_PEOPLE = r"\['|\{'|`|\de-0\d|\d{7}\.0\b"
WORDS = "[...document.querySelectorAll('p, li, td, th, dd')].map(one => one.textContent).join(' ')"
ASTRAY = """[...document.querySelectorAll('nav a')].map(link => decodeURIComponent(link.hash.slice(1)))
  .filter(name => !document.getElementById(name))"""


@pytest.fixture(scope="module")
def visit(need, tmp_path_factory):
    """visit(url) yields a page, and then checks that it had no error and asked for nothing elsewhere."""
    need(shutil.which("chromium"), "Chromium")
    shots = tmp_path_factory.mktemp("screenshots")
    expect.set_options(timeout=PATIENCE_MS)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=FLAGS)

        @contextmanager
        def opened(url, name):
            here = url.rpartition("/")[0] + "/"
            page, troubles = browser.new_page(viewport={"width": 1150, "height": 900}), []
            page.set_default_timeout(PATIENCE_MS)
            page.on("console", lambda message: message.type in ("error", "warning") and troubles.append(message.text))
            page.on("pageerror", lambda error: troubles.append(error))
            page.on("request", lambda request: request.url.startswith((here, "data:")) or troubles.append(request.url))
            page.goto(url)
            yield page
            assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
            assert page.evaluate(ASTRAY) == [] and re.findall(NOT_FOR_PEOPLE, page.evaluate(WORDS)) == []
            page.screenshot(path=shots / f"{name}.png", full_page=True)
            page.close()
            assert troubles == []

        yield opened
        browser.close()


def pick(page, epoch):
    page.locator(".epochs input[type=number]").fill(str(epoch))
    expect(page.locator("output")).to_contain_text(f"Epoch {epoch:,}, at")


def linked_files(page):
    """Their names, having checked that each is there."""
    links = map(urlsplit, page.evaluate("[...document.links].map(link => link.href)"))
    paths = [Path(urllib.request.url2pathname(one.path)) for one in links]
    assert all(path.is_file() for path in paths), paths
    return {path.name for path in paths}


@pytest.mark.long
def test_a_runs_report_opens_with_the_answer_and_shows_every_negotiation(tmp_path, visit):
    result = run("classroom", out=tmp_path / "<i>run")
    with visit((result.run_dir / "report.html").as_uri(), "run") as page:
        assert page.inner_text("h1") == "Run <i>run"
        answer = page.inner_text(".answer")
        assert answer.startswith(f"The primaries got {result.primary_goodput_bps / 1e3:,.1f} kbit/s")
        gain = result.primary_goodput_bps / result.alone_goodput_bps
        assert f"{gain:.{2 if gain < 1 else 1}f} times" in answer
        assert f"{result.equal_energy_goodput_bps / 1e3:,.1f} alone at equal energy" in answer
        assert "PT0 leased most to ST" in answer and page.locator("h2").all_inner_texts()[:3] == OPENING
        assert f"{result.utility_share:.1%} of the central" in answer
        assert len(page.locator("img").all()) == 7
        assert page.locator("h2").all_inner_texts()[-3:] == ["Radio faults", "Files", "What the terms mean"]
        pick(page, 7)
        record = list(result.records())[7]
        lease, user = record["leases"][0], record["primaries"][record["leases"][0]["primary"]]
        cells = page.locator(".users tr", has_text=f"leased to ST{lease['secondary']}").locator("td").all_inner_texts()
        assert cells[2:4] == [str(lease["price"]), str(lease["share"])]
        assert cells[-4:-2] == [f"{user['delivered_bits'] / 1e3:.1f}", str(user["packets_sent"])]
        offers = page.locator(".offers li").all_inner_texts()
        assert len(offers) == record["offers"] and page.locator(".plot circle").count() >= 4
        assert all(any(word in offer for word in ("Refused: ", "dropped for", "Leased.")) for offer in offers)
        own = next(e for e in record["estimates"] if (e["tx"], e["rx"], e["band"]) == ("ST1", "SR1", 1))
        row = page.locator(".links table", has_text="ST to SR").locator("tr", has_text="ST1")
        assert row.locator("td").last.inner_text().endswith(f"{own['snr_db']:.1f} ({own['true_db']:.1f})")
        assert page.locator(".without dt").count() == 3 - len(record["leases"])
        assert {"epochs.jsonl", "links.csv", "ledger.csv", "map.svg"} <= linked_files(page)
        page.locator(".epochs input[type=number]").fill("999")
        expect(page.locator("output")).to_contain_text("cannot be shown: the epochs are 0 to")
        pick(page, 0)
        assert_readable(page)
    assert len({lease["share"] for record in result.records() for lease in record["leases"]}) >= 5


@pytest.mark.long
def test_runs_side_by_side_with_figures_for_papers(tmp_path, visit, cli):
    folders = [simulate(tmp_path, BRIEF | {"market.algorithm": name}, epochs=3).run_dir for name in ("paper", "proxy")]
    written = json.loads(cli("report", *folders, "--json").stdout)
    with visit((tmp_path / written["report"]).as_uri(), "comparison") as page:
        assert page.locator("table").first.inner_text().split()[-3:] == ["market.algorithm", "paper", "proxy"]
    figures = tmp_path / written["figures"]
    assert len(list(figures.glob("*.pdf"))) == len(list(figures.glob("*.svg"))) == 15
    assert (figures / "run1-timeline.pdf").read_bytes().startswith(b"%PDF")
    (tmp_path / "thesis.html").write_text("mine")
    assert_refused(cli("report", folders[0], "--out", "thesis.html"), "not a report")
    assert_refused(cli("report", tmp_path), "not a run folder")


@pytest.mark.long
def test_a_sweeps_report(tmp_path, visit):
    result = sweep(
        "paper", ["network.secondaries=1,2,6", "market.algorithm=paper,proxy,random"], runs=4, out=tmp_path / "s"
    )
    with visit((result.folder / "report.html").as_uri(), "sweep") as page:
        answer = page.inner_text(".answer")
        assert "secondaries = 1: random wins" in answer and "secondaries = 6: paper wins" in answer
        assert "alone at equal energy (lower at each point)" in answer and page.locator("img").count() == 9
        assert page.locator("img").first.get_attribute("alt") == "The paired difference"
        rows = [text["text"] for text in chart_texts(page) if text["chart"] == "The paired difference"]
        assert "secondaries = 6, proxy" in rows and not any("paper" in row for row in rows)
        page.set_viewport_size({"width": 390, "height": 800})
        page.evaluate("document.querySelectorAll('details').forEach(part => { part.open = true })")
        page.wait_for_function("[...document.querySelectorAll('html, .scroll')].every(e => e.scrollWidth <= 390)")
        page.wait_for_function("[...document.images].every(image => image.complete && image.naturalWidth < 390)")


@pytest.mark.long
def test_a_report_of_10_000_epochs_stays_under_5_mb(tmp_path, visit, monkeypatch, size):
    """At a quarter of the size the room for epochs and the limit shrink too, and the rest of the page does not."""
    epochs = size(2500, 10_000)
    monkeypatch.setattr(run_page, "PAGE_BYTES", run_page.PAGE_BYTES * epochs // 10_000)
    result = simulate(tmp_path, BRIEF | {"market.frame_length": 1}, "paper", epochs=4)
    records = list(result.records())
    assert sum(record["offers"] for record in records) > 4 * 30
    info = result.run_dir / "run.json"
    info.write_text(json.dumps(json.loads(info.read_text()) | {"epochs": epochs}))
    with (result.run_dir / "epochs.jsonl").open("w") as file:
        file.writelines(json.dumps(records[epoch % 4] | {"epoch": epoch}) + "\n" for epoch in range(epochs))
    path = report(result.run_dir)
    print(f"{path.stat().st_size / 1e6:.1f} MB")
    assert path.stat().st_size < 5e6 * epochs / 10_000
    with visit(path.as_uri(), "long") as page:
        assert page.inner_text(".kind").startswith(f"{epochs:,} epochs")
        for epoch in (epochs - 1, 1_321):
            pick(page, epoch)
            assert page.locator(".offers li").count() == records[epoch % 4]["offers"]


@pytest.mark.long
def test_epochs_that_do_not_fit_in_the_page_are_read_from_beside_it(tmp_path, visit, monkeypatch):
    monkeypatch.setattr("relaylab.report.epoch_browser._BLOCK_BYTES", 1)
    monkeypatch.setattr(run_page, "PAGE_BYTES", 1000)
    monkeypatch.setattr(run_page, "chart_section", lambda *_, **__: "")
    path = report(simulate(tmp_path, TWO_RELAYS, epochs=3).run_dir, out=tmp_path / "a #b.html")
    with visit(path.as_uri(), "beside") as page:
        assert "Epochs from 1 on do not fit" in page.inner_text("body")
        pick(page, 2)
        assert "PT0 leased to ST0" in page.inner_text(".without")


@pytest.mark.long
def test_6_by_12_users_are_readable_on_a_phone_and_in_the_dark(tmp_path, visit):
    settings = BRIEF | {"network.primaries": 6, "network.secondaries": 12, "market.algorithm": "proxy"}
    with LivePage() as live, visit(live.url, "large-live") as page:
        result = run(None, settings, epochs=1, out=tmp_path, live=live)
        expect(page.locator("#status")).to_contain_text("The run finished")
        assert_readable(page)
        names = page.locator("#health td").first.inner_text().split(", ")
        assert [name for name in names if name.startswith("SR")] == [f"SR{n}" for n in range(12)]
    with visit((result.run_dir / "report.html").as_uri(), "large") as page:
        page.emulate_media(color_scheme="dark")
        pairs = [(lease["primary"], lease["secondary"]) for lease in next(result.records())["leases"]]
        pick(page, 0)
        for width in (800, 390):
            assert_readable(page, [width])
            labels = [text for text in chart_texts(page) if text["chart"] == "Nodes and leases"]
            assert len(labels) == 36 + 1 + len(pairs) and overprinted(labels) == []
            assert {f"PT{p} to ST{s}" for p, s in pairs} <= {text["text"] for text in labels}
        titles = {f"PT{p} leased to ST{s}" for p, s in pairs}
        assert titles <= set(page.locator(".plot figcaption").all_inner_texts())
        assert titles <= {text["text"] for text in chart_texts(page) if "most offers" in text["chart"]}
        assert_readable(page, [360])
        assert page.locator(".links .stacked").count()
        shown = [one.inner_text() for one in page.locator(".links th:first-child").all() if one.is_visible()]
        assert shown == ["PT to PR", "PT to ST", "ST to PR", "ST to SR"]
        for chart in page.locator("img").all()[:3]:
            brightness = imread(BytesIO(chart.screenshot()))[..., :3].mean(axis=2)
            assert (brightness < 0.2).mean() > 0.4 and brightness.max() > 0.8


@pytest.mark.long
def test_a_run_without_leases_says_why_and_has_no_empty_plot(tmp_path, visit):
    result = run("classroom", {"network.secondary_snr_db": -40}, epochs=2, out=tmp_path)
    with visit((result.run_dir / "report.html").as_uri(), "nothing") as page:
        pick(page, 1)
        assert "Nothing was leased. For every secondary in every epoch, a link was too weak" in page.inner_text(
            ".answer"
        )
        charts = page.evaluate("[...document.images].map(image => image.alt)")
        assert charts == ["Nodes", "Estimated against true SNR", "Control overhead"]
        assert page.locator(".plot").is_hidden() and page.locator(".offers").is_hidden()
        assert "coloured line" not in page.inner_text("body")


@pytest.mark.long
def test_a_lone_primary_is_shown_as_lone(tmp_path, visit):
    result = run(None, TWO_RELAYS | {"control.extra_loss": 1}, epochs=2, out=tmp_path)
    assert {record["primaries"][0]["mode"] for record in result.records()} == {"lone"}
    with visit((result.run_dir / "report.html").as_uri(), "lone") as page:
        pick(page, 1)
        assert "were lone in 100%" in page.inner_text(".answer") and "direct" not in page.inner_text(".users")
        key = {text["text"] for text in chart_texts(page) if text["chart"] == "Each band's frame"}
        assert "lone" in key and "direct" not in key


@pytest.mark.long
def test_an_old_run_and_its_modelled_replay_say_only_what_is_true_of_them(tmp_path, visit):
    old = shutil.copytree(Path(__file__).parents[1] / "stored" / "run-1", tmp_path / "old run")
    with visit(report(old, out=tmp_path / "pages" / "old.html").as_uri(), "old") as page:
        pick(page, 1)
        text = page.inner_text("body")
        assert "the modem's rates" in text and "Shannon" not in text and "Leased, at price 0.99 and share 0.84" in text
        assert {"epochs.jsonl", "rates.pdf"} <= linked_files(page)
    with visit((replay(old, level="model", out=tmp_path / "model").run_dir / "report.html").as_uri(), "model") as page:
        pick(page, 1)
        assert "delivered" not in page.inner_text(".users") and "not kept" in page.inner_text(".about-offers")
        assert_readable(page, [390])


@pytest.mark.long
def test_the_live_page_follows_a_run_to_its_end(tmp_path, visit, monkeypatch):
    monkeypatch.setattr("relaylab.report.live._LAST_LOOK_S", PATIENCE_MS / 1e3)
    with LivePage() as live, visit(live.url, "live") as page:
        thread = threading.Thread(target=lambda: (run("classroom", epochs=8, out=tmp_path, live=live), live.close()))
        thread.start()
        ending = f"The run finished, with 8 of 8 epochs done. Its folder is {tmp_path}"
        expect(page.locator("#status")).to_have_text(ending)
        thread.join()
        assert page.locator("#leases tr").count() == 5 and page.locator("#links td").count() == 3 * 10
        assert page.locator("#timeline rect").count() > 16 and page.locator("#spectrum polyline").count() == 1
        assert page.locator("#constellations svg").count() == 4 and page.locator("#constellations circle").count() > 400
        titles = page.locator("#constellations figcaption").all_inner_texts()
        assert re.fullmatch(r"PR0, from its PT alone\nepoch 7, \w+-\d+/\d+", titles[0])
        assert page.locator("#constellations .mark").count() == 4 and not page.locator(".stale").count()
        assert (
            "locked" in page.inner_text("#health") and "short" in page.locator("dt:text-is('Lone') + dd").inner_text()
        )
        assert_readable(page)


@pytest.mark.long
def test_a_paused_live_page_keeps_its_epoch_and_still_learns_that_the_run_was_stopped(tmp_path, visit):
    def progress(done, _):
        if done == 1:
            expect(page.locator("#shown")).to_have_text("Showing epoch 0.")
            page.click("#pause")
        if done == 3:
            raise KeyboardInterrupt

    with LivePage() as live, visit(live.url, "paused") as page:
        with pytest.raises(KeyboardInterrupt):
            run(None, TWO_RELAYS, epochs=9, out=tmp_path, live=live, progress=progress)
        ending = f"The run was stopped by Ctrl-C in epoch 3, with 3 of 9 epochs done. Its folder is {tmp_path}"
        expect(page.locator("#status")).to_have_text(ending)
        assert "epochs 0 to 0" in page.text_content("#timeline")
        page.click("#pause")
        assert "epochs 0 to 2" in page.text_content("#timeline")


def test_a_stalled_browser_changes_nothing_and_the_page_only_reads(tmp_path):
    with LivePage() as live, socket.create_connection(("127.0.0.1", int(live.url.split(":")[2][:-1]))) as stalled:
        stalled.sendall(b"GET /state.json HTTP/1.1\r\n")
        watched = run(None, TWO_RELAYS, epochs=3, out=tmp_path / "watched", live=live)
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        assert json.load(direct.open(live.url + "state.json"))["last"]["epoch"] == 2
        for request, code in (({"data": b"x"}, 501), ({"headers": {"Host": "example.org"}}, 403)):
            with pytest.raises(urllib.error.HTTPError, match=str(code)):
                direct.open(urllib.request.Request(live.url, **request))
    assert list(watched.records()) == list(simulate(tmp_path, TWO_RELAYS, epochs=3, baselines="within").records())


@pytest.mark.long
def test_old_and_empty_constellations_are_marked(visit):
    event = {"kind": "constellation", "node": "PR0", "epoch": 0, "rate": "16qam-1/2", "relayed": True}
    with LivePage() as live, visit(live.url, "stale") as page:
        live.note(event | {"direct": [], "combined": [[0.3, 0.3], [5, 0]]})
        expect(page.locator("#constellations .caption")).to_have_text(["no symbols were found", "50% lie outside"])
        assert page.locator("#constellations .mark").first.get_attribute("d").count("M") == 16
        live.epoch(list(load_run(Path(__file__).parents[1] / "stored" / "run-1").records())[1])
        expect(page.locator("#constellations figcaption").first).to_contain_text("nothing heard since")


@pytest.mark.long
def test_a_troubled_run_tells_its_story_and_back_returns_to_the_epoch(tmp_path, visit):
    jammer = {"kind": "interferer", "position": [2, 0.8], "band": 0, "power_db": 10, "epoch": 4, "until_epoch": 7}
    settings = {"traffic.PT0": {"kind": "poisson", "rate_bps": 20e3}, "events": [jammer], "behaviour.ST0.relays": 0.3}
    result = run("classroom", settings, level="packet", epochs=10, out=tmp_path)
    (flow,), (cheat,), first = result.flows, result.behaviour, next(result.records())["secondaries"][0]
    with visit((tmp_path / "report.html").as_uri(), "story") as page:
        story = page.inner_text(".story")
        assert "interferer 0 sent on band 0 in 3 of 10 epochs" in story and "control took" in story
        assert f"ST0 cheated: it withheld {cheat.withheld_frames} of {cheat.frames} frames" in story
        assert f"delivered {flow.delivered} of {flow.offered} items" in story and f"({flow.lost} lost on" in story
        withheld = f"ST0 withheld {first['behaviour']['withheld_frames']} of the 4 frames of PT{first['primary']}"
        expect(page.locator(".remarks")).to_contain_text(withheld)
        assert "ST withholds" in [text["text"] for text in chart_texts(page) if text["chart"] == "Each band's frame"]
        assert "median delay, ms" in page.inner_text("body") and page.locator("img").first.bounding_box()["y"] < 700
        pick(page, 7)
        for text in ("Goodput", "SVG"):
            page.locator("a", has_text=text).first.click()
            page.go_back()
            expect(page.locator("output")).to_contain_text("Epoch 7, at")
            assert page.url.endswith("?epoch=7") and page.input_value(".epochs input[type=number]") == "7"


@pytest.mark.long
@pytest.mark.parametrize(
    ("figures", "story", "cell"),
    [
        ({"worst_stall_ms": None}, "These radios wait for the computer", "not tried"),
        ({}, "The radios kept real time.", "yes"),
        (
            {"missed_deadlines": {"a stall": 3}},
            "did not keep real time: one missed 3 deadlines",
            "no, 3 missed deadlines",
        ),
    ],
)
def test_a_lab_s_page_says_which_radio_was_which_and_whether_it_kept_time(tmp_path, visit, figures, story, cell):
    run("small", level="packet", epochs=1, out=tmp_path)
    radio = {"roles": ["PT0", "timekeeper"], "pid": 1, "rx_frequency_hz": 2.4e9, "missed_deadlines": {}}
    radio |= {"least_slack_ms": 5.0, "typical_slack_ms": 9.0, "worst_stall_ms": 4.0} | figures
    info = json.loads((tmp_path / "run.json").read_text())
    info["details"]["radios"] = {"one": radio}
    (tmp_path / "run.json").write_text(json.dumps(info))
    with visit(report(tmp_path).as_uri(), "lab") as page:
        assert story in page.inner_text(".story") and "2.4 GHz" in page.text_content("body")
        assert page.locator("#radios + div td").all_inner_texts()[:3] == ["one", "PT0, timekeeper", cell]
        assert ("typical slack" in page.text_content("#radios + div")) == (cell != "not tried")


@pytest.mark.long
def test_a_link_s_page_has_a_conclusion_and_explains_what_it_draws(tmp_path, visit):
    result = link("direct,af", [2, 4, 6, 8, 10, 12], packets=200, out=tmp_path)
    with visit((tmp_path / "report.html").as_uri(), "link") as page:
        saved_db, direct_db, relayed_db = map(int, re.findall(r"(\d+) dB", page.inner_text(".answer")))
        # Rayleigh fading loses a tenth of the packets 9.8 dB above θ.
        assert (
            direct_db == pytest.approx(result.threshold_db + 9.8, abs=2.5)
            and abs(direct_db - relayed_db - saved_db) <= 1
        )
        text = page.inner_text("body")
        assert "ldpc code, whose true rate is 0.39" in text and "solid line" in text and "dashed" not in text
        assert "packet error rate" in page.inner_text("table") and "amplifies" in page.inner_text("dl")
        assert_readable(page, [360])
