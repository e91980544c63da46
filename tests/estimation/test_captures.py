"""Link captures as people save them."""

import gzip

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from relaylab.estimation import LinkRow, LinkWriter, ReadError, read_capture

CLEAN = """time,tx,rx,band,snr_db
2024-03-25T10:00:00,roof,Büro,1,12.5
2024-03-25T10:00:00,Büro,roof,1,-3.25
2024-03-25T10:00:30,roof,Büro,1,13.5
2024-03-25T10:00:30,Büro,roof,1,-4.75
"""
HEAD, *ROWS = CLEAN.splitlines()
SAVED = {
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "a title": ("Survey of the east wing\n\n" + CLEAN).encode(),
    "upper case": CLEAN.replace(HEAD, "Time, TX, RX, Band, SNR (dB)").encode(),
    "other order": "\n".join(",".join(line.split(",")[::-1]) for line in CLEAN.splitlines()).encode(),
    "blank rows": CLEAN.replace("\n", "\n,,,,\n\n").encode(),
    "a mark and CRLF": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "Windows-1252": CLEAN.encode("cp1252"),
    "European dates": CLEAN.replace("2024-03-25T", "25.03.2024 ").encode(),
    "American dates": CLEAN.replace("2024-03-25T", "3/25/2024 ").encode(),
    "seconds": CLEAN.replace("2024-03-25T10:00:", "").encode(),
    "unsorted": "\n".join([HEAD, *ROWS[::-1]]).encode(),
    "true minus signs": CLEAN.replace(",-", ",−").encode(),
    "a decomposed accent": CLEAN.replace("ü", "u\u0308", 1).encode(),
    "gzip": gzip.compress(CLEAN.encode()),
}


def read(tmp_path, data):
    (tmp_path / "links.csv").write_bytes(data if isinstance(data, bytes) else data.encode())
    return read_capture(tmp_path / "links.csv")


@pytest.mark.parametrize("kind", SAVED)
def test_it_gives_the_clean_files_result(tmp_path, kind):
    snapshots = read(tmp_path, SAVED[kind]).snapshots(["roof", "Büro"])
    assert snapshots.snr_db[:, 0, [0, 1], [1, 0]].tolist() == [[12.5, -3.25], [13.5, -4.75]]
    assert np.ptp(snapshots.times) == 30


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"{HEAD}\n01/02/2024 10:00,a,b,1,5\n02/01/2024 10:00,a,b,1,6\n", "01/02/2024"),
        (f"{HEAD}\n0,a,b,1,strong\n", "line 2"),
        ("time,tx,band,snr_db\n0,a,1,5\n", "no column rx.*--column rx="),
        ("", "empty"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(tmp_path, text, cause):
    with pytest.raises(ReadError, match=cause):
        read(tmp_path, text)


@pytest.mark.parametrize("twin", ["ROOF", "roof.", "ｒｏｏｆ"])
def test_names_that_may_be_one_are_pointed_out(tmp_path, twin):
    assert "count as two nodes" in " ".join(read(tmp_path, CLEAN.replace("roof", twin, 1)).notes)


def test_a_spreadsheets_day_numbers_are_pointed_out(tmp_path):
    assert "day numbers" in " ".join(read(tmp_path, f"{HEAD}\n45376.41,a,b,1,5\n45376.42,a,b,1,6\n").notes)


def test_missing_rows_are_filled_and_counted_and_unheard_links_are_absent(tmp_path):
    capture = read(tmp_path, f"{HEAD}\n0,a,b,1,5\n0,b,a,1,7\n1,a,b,1,6\n2,a,b,1,\n2,b,a,1,8\n")
    snapshots = capture.snapshots()
    np.testing.assert_equal(snapshots.snr_db[:, 0, 0, 1], [5, 6, np.nan])
    assert snapshots.counts == capture.counts == {"measured": 4, "filled": 1, "absent": 1}


def test_names_that_look_like_formulas_stay_text_and_read_back(tmp_path):
    names = ["=SUM(A1)", "+49", "@home", "-x", "'quoted", 'a,"b"']
    with LinkWriter(tmp_path / "links.csv") as writer:
        writer.write(LinkRow(0, name, "rx", 0, -1.0) for name in names)
    assert all(line.split(",")[1][0] in "'\"" for line in (tmp_path / "links.csv").read_text().splitlines()[1:])
    assert [row.tx for row in read_capture(tmp_path / "links.csv")] == names


@pytest.mark.parametrize(("last", "rows"), [("1,a,b,0,6.0,,", 3), ("1,a,", 2)])
def test_appending_keeps_a_whole_last_row_and_drops_a_cut_one(tmp_path, last, rows):
    (tmp_path / "links.csv").write_text(f"{HEAD},mean_snr_db,std_db\n0,a,b,0,5.0,,\n{last}")
    with LinkWriter(tmp_path / "links.csv", append=True) as writer:
        writer.write([LinkRow(2, "a", "b", 0, 7.0)])
    assert read_capture(tmp_path / "links.csv").rows == rows


K7 = b'{"channels": [11]}\ndatetime,src,dst,channel,mean_rssi,pdr\n2018-01-11 16:32:22,0,1,11,-60.5,1\n'
UTAH = b"-50 -60 -50 127 -60 -70 1000\n-51 -61 -51 -71 -61 -71 1631\n"


@given(st.sampled_from([b"", CLEAN.encode(), SAVED["UTF-16"], SAVED["gzip"], K7, UTAH]), st.data())
def test_arbitrary_bytes_are_a_capture_or_a_typed_error(tmp_path_factory, sample, data):
    at = data.draw(st.integers(0, len(sample)))
    mangled = sample[:at] + data.draw(st.binary(max_size=30)) + sample[at + data.draw(st.integers(0, 10)) :]
    try:
        assert read(tmp_path_factory.getbasetemp(), mangled).snapshots().snr_db.ndim == 4
    except ReadError as error:
        assert "links.csv" in str(error)
