"""Link tables as loggers and spreadsheets write them."""

import datetime
import json
from itertools import permutations

import numpy as np
import openpyxl
import pytest
from support.network import assert_refused

from relaylab.estimation import ReadError, read_capture
from relaylab.testbed import inspect


def capture_of(tmp_path, text, **options):
    (tmp_path / "x.csv").write_text(text)
    return read_capture(tmp_path / "x.csv", **options)


def readings(capture):
    return [None if np.isnan(value) else value for value in capture._readings.snr_db.tolist()]


def rows(heading, cells):
    return f"time,tx,rx,{heading}\n" + "".join(f"{time},a,b,{cell}\n" for time, cell in enumerate(cells))


@pytest.mark.parametrize(
    "header",
    [
        "time,tx,rx,band,snr",
        "Timestamp,Source Address,Destination Address,Freq (MHz),SINR (dB)",
        "ts,src_id,dst_id,ch,rxSnr",
        "UTC timestamp,node MAC,gateway ID,frequency,lsnr",
    ],
)
def test_common_headings(tmp_path, header):
    capture = capture_of(tmp_path, f"{header}\n3,a,b,868,5\n")
    assert (capture.nodes, capture.bands, capture.snapshots().snr_db[0, 0, 0, 1]) == (("a", "b"), ("868",), 5)


def test_without_a_band_there_is_one(tmp_path):
    capture = capture_of(tmp_path, "time,tx,rx,snr_db\n0,a,b,5\n")
    assert capture.bands == ("all",) and readings(capture) == [5]


def test_any_heading_can_be_mapped(cli, tmp_path):
    lines = [f"{t},{a},{b},{25 if 'b' in a + b else 0},-70" for t in range(3) for a, b in permutations("abcd", 2)]
    (tmp_path / "x.csv").write_text("wann,von,zu,Güte,rssi\n" + "\n".join(lines))
    mapped = [word for pair in ("time=wann", "TX=von", "rx=zu", "snr=güte") for word in ("--column", pair)]
    assert json.loads(cli("inspect", "x.csv", *mapped, "--json").stdout)["min_snr_db"] == 0
    assert json.loads(cli("inspect", "x.csv", *mapped[:-2], "--json").stdout)["min_snr_db"] == 25
    assert json.loads(cli("replay", "x.csv", "--level", "model", *mapped, "--json").stdout)["epochs"] == 3
    assert_refused(cli("inspect", "x.csv"), "--column")
    assert_refused(cli("inspect", "x.csv", *mapped, "--column", "band=Kanal"), "'wann', 'von'")
    assert_refused(cli("inspect", "x.csv", "--column", "colour=von"), "time, date, tx")
    assert_refused(cli("inspect", "x.csv", "--column", "von"), "lacks its =")


def test_a_mapped_column_outranks_the_usual_one(tmp_path):
    text = rows("snr,rssi,error", ["5,-70,0", "6,-71,1"])
    assert readings(capture_of(tmp_path, text, columns={"rssi": "rssi"})) == [25, None]
    assert readings(capture_of(tmp_path, text, columns={"lost": ""})) == [5, 6]


@pytest.mark.parametrize(
    ("heading", "arrived", "lost"),
    [
        ("received", "True", "False"),
        ("received", "12", "0"),
        ("CRC OK", "1.0", "0.0"),
        ("lost", "no", "YES"),
        ("error", "0", "1"),
        ("status", "CRC_OK ", "CRC_BAD"),
        ("result", "success", "timeout"),
    ],
)
def test_a_lost_packet_has_no_reading(tmp_path, heading, arrived, lost):
    capture = capture_of(tmp_path, rows(f"snr,{heading}", [f"5,{arrived}", f"7,{lost}", f"-9999,{lost}"]))
    assert readings(capture) == [5, None, None] and f"{heading!r} marks as lost" in " ".join(capture.notes)


@pytest.mark.parametrize(("heading", "cell"), [("error", "0.1"), ("error", "-1"), ("status", "2"), ("loss", "87")])
def test_a_column_that_means_something_else_loses_nothing(tmp_path, heading, cell):
    capture = capture_of(tmp_path, rows(f"snr,{heading}", ["5,0", f"7,{cell}"]))
    assert readings(capture) == [5, 7] and "not used" in " ".join(capture.notes)


def test_garbled_packets_make_no_nodes(tmp_path):
    text = "time,node MAC,gateway ID,status,snr\n0,a,g,CRC_OK,5\n1,9f3,g,CRC_BAD,-12\n2,,g,CRC_OK,4\n3,a,g,CRC_BAD,-9\n"
    capture = capture_of(tmp_path, text)
    assert capture.nodes == ("a", "g") and readings(capture) == [5, None]


@pytest.mark.parametrize(
    ("heading", "cells", "right", "noted"),
    [
        ("rssi", [-70, 127, -80], [25, None, 15], "127 was taken"),
        ("rssi", [0, 0, -80], [None, None, 15], "0 was taken"),
        ("rssi", [-70, -128, -80], [25, None, 15], "-128 was taken"),
        ("rssi", [-125, -128, -110], [-30, -33, -15], "-95 dBm"),
        ("rssi", [-3, 0, -8], [92, 95, 87], "-95 dBm"),
        ("rssi", [30, 0, 128], [30, 0, None], "cannot be dBm"),
        ("snr", [50, 0, 127], [50, 0, None], "127 was taken"),
        ("snr,rssi", ["0,-90", "0,0", "4,0"], [0, None, 4], "0 was taken"),
        ("snr", [-70, -80], [-70, -80], "rssi=snr"),
        ("snr,rssi", ["0,-90", "0,-999", "4,-999"], [0, None, 4], "-999 was taken"),
        ("snr,rssi", ["0,-90", "0,0", "4,ERR"], [0, None, 4], "0 was taken"),
        ("snr,rssi", ["0,ERR", "4,-70"], [0, 4], "'ERR' is no strength"),
        ("snr", [12, 99.9, -100, -200, 3], [12, None, None, None, 3], "99.9 was taken"),
        ("rssi", [100, 100, -80, 100, -60], [None, None, 15, None, 35], "100 was taken"),
        ("rssi", [-60, -128, -105], [35, -33, -10], "-128 lies 23 dB below"),
        ("rssi", [-60, -100, -45], [35, -5, 50], "-100 lies 40 dB below"),
        ("snr,rssi", [f"0,{-70 - n}" for n in range(8)], list(range(25, 17, -1)), "strengths were read instead"),
        ("snr", [0] * 8, [0] * 8, "measures none"),
    ],
)
def test_stand_ins_and_scales(tmp_path, heading, cells, right, noted):
    capture = capture_of(tmp_path, rows(heading, cells))
    assert readings(capture) == right and noted in " ".join(capture.notes)


def test_strengths_on_a_scale_of_their_own_need_its_noise(tmp_path):
    with pytest.raises(ReadError, match="70 to 80, cannot be dBm"):
        capture_of(tmp_path, rows("rssi", [70, 80]))
    assert readings(capture_of(tmp_path, rows("rssi", [70, 80]), noise_dbm=60)) == [10, 20]


@pytest.mark.parametrize(
    ("hours", "senders", "right"),
    [
        ([23, 23.5, 0, 0.5], "aaaa", [23, 23.5, 24, 24.5]),
        ([0.5, 0, 23.5], "aaa", [24.5, 24, 23.5]),
        ([18, 23, 4, 18, 23, 4], "aaaaaa", [18, 23, 28, 42, 47, 52]),
        ([18, 23, 4, 18, 23, 4], "aaaccc", [18, 23, 28, 18, 23, 28]),
        ([18, 18, 4, 4, 22, 3, 3], "acacaac", [18, 18, 28, 28, 46, 51, 51]),
        ([6, 13, 20, 6, 13, 20], "aaaccc", [6, 13, 20, 6, 13, 20]),
        ([6, 20], "aa", [6, 20]),
    ],
)
def test_times_of_day_pass_midnight(tmp_path, hours, senders, right):
    lines = [f"{int(h):02}:{int(h % 1 * 60):02}:00,{tx},b,5\n" for h, tx in zip(hours, senders, strict=True)]
    capture = capture_of(tmp_path, "time,tx,rx,snr\n" + "".join(lines))
    assert (capture._readings.time / 3600).tolist() == right
    assert ("midnight" in " ".join(capture.notes)) == (hours != right)


def test_a_workbook(tmp_path):
    book, start = openpyxl.Workbook(), datetime.datetime(2024, 2, 1, 23, 59, 59)
    book.active.append(["Roof survey"])
    sheet = book.create_sheet("Links")
    sheet.append(["Measured in February"])
    sheet.append(["Time", "From", "To", "Channel", "SNR (dB)", "Received"])
    sheet.append([start, "hall, east", 7, 11.0, 12.5, True])
    sheet.append([start + datetime.timedelta(seconds=2.5), "hall, east", 7, 11, 3, False])
    sheet.append([start + datetime.timedelta(seconds=4), "hall, east", 7, 11])
    book.save(tmp_path / "x.xlsx")
    capture = read_capture(tmp_path / "x.xlsx")
    assert (capture.nodes, capture.bands, readings(capture)) == (("7", "hall, east"), ("11",), [12.5, None, None])
    assert np.diff(capture._readings.time).tolist() == [2.5, 1.5] and "sheet 'Links'" in capture.notes[0]
    sheet["E4"], sheet["F4"] = "twelve", True
    book.save(tmp_path / "x.xlsx")
    with pytest.raises(ReadError, match=r"line 4: SNR \(dB\) 'twelve'"):
        read_capture(tmp_path / "x.xlsx")


@pytest.mark.parametrize(
    ("heading", "cells", "right"),
    [
        ("snr_db,signal", ["5,QPSK", "6,QPSK"], [5, 6]),
        ("rssi_dbm,sinr", ["-70,", "-80,"], [25, 15]),
        ("snr_db,timeout", ["5,1", "6,1"], [5, 6]),
        ("snr_db,rssi", ["0,0", "6,0"], [0, 6]),
        ("rssi", [-110, -128], [-15, -33]),
        ("snr,rssi", ["0,-999", "3,-999"], [0, 3]),
        ("snr,rssi", ["-100,-70", "-100,-80"], [25, 15]),
        ("rssi", [31, 31, -2, 31], [31, 31, -2, 31]),
        ("rssi", [-60, -61, -62, 100, -1, 0, -999], [35, 34, 33, None, None, None, None]),
        ("snr,is_lost", ["5,False", "6,True"], [5, None]),
        ("snr,crc", ["5,True", "6,False"], [5, None]),
        ("snr,status", ["5,OK", "6,LOST", "7,DUP"], [5, None, 7]),
    ],
)
def test_further_columns_take_only_what_they_should(tmp_path, heading, cells, right):
    assert readings(capture_of(tmp_path, rows(heading, cells))) == right


@pytest.mark.parametrize(
    ("header", "cells", "columns", "steps"),
    [
        ("time", ["03:00:00", "01:00:00", "23:00:00", "21:00:00", "20:00:00"], {}, [-7200, -7200, -7200, -3600]),
        ("time", ["21:00:00", "23:59:58", "00:00:01", "23:59:59", "00:00:02"], {}, [10798, 3, -2, 3]),
        ("date,utc", ["2024-01-01,23:59:58", "2024-01-02,00:00:01"], {}, [3]),
        ("t_ms", ["1000", "3500"], {"time": "t_ms"}, [2.5]),
        ("timestamp", ["1700000000000", "1700000002500"], {"time_ms": "timestamp"}, [2.5]),
        ("elapsedMs", ["1000", "3500"], {"time": "elapsedMs"}, [2.5]),
        ("Time (min)", ["1", "3.5"], {"time": "Time (min)"}, [150]),
        ("date,ts", ["2024-01-01,1704067200", "2024-01-01,1704067203"], {}, [3]),
        ("date,ts", ["45292,1704067200", "45292,1704067203"], {}, [3]),
        ("Elapsed ms", ["1000", "3500"], {"time": "elapsedms"}, [2.5]),
        ("date,seconds", ["2024-01-01,0", "2024-01-01,10", "2024-01-03,0"], {}, [10, 2 * 86400 - 10]),
        ("date,elapsed", ["2024-01-01,0", "2024-01-01,10", "2024-01-02,20"], {}, [10, 10]),
        ("date,elapsed_s", ["2024-01-01,0.5", "2024-01-01,3"], {}, [2.5]),
        ("date,rx_time", ["2024-01-01,23:59:58", "2024-01-03,00:00:01"], {}, [86403]),
        ("date,elapsed", ["2024-01-01 10:00:00,0.5", "2024-01-01 10:00:07,0.25"], {}, [7]),
        ("date,elapsed", ["2024-01-01 10:00:00,0.5", "2024-01-01 10:00:07,3"], {"time": "elapsed"}, [2.5]),
        ("date,seq", ["2024-01-01,1", "2024-01-02,2"], {}, [86400]),
    ],
)
def test_orders_and_units_of_time(tmp_path, header, cells, columns, steps):
    capture = capture_of(tmp_path, f"{header},tx,rx,snr\n" + "".join(f"{c},a,b,5\n" for c in cells), columns=columns)
    assert np.diff(capture._readings.time).tolist() == steps


@pytest.mark.parametrize(
    ("heading", "times", "line"),
    [
        ("time", [86397, 86398, 86399, 0, 1, 2], 5),
        ("time", [235958, 235959, 0, 1, 2, 3], 4),
        ("seq", [252, 253, 254, 255, 0, 1], 6),
        ("time", [5, 4, 3, 2, 1, 0], None),
        ("time", [3, 0, 5, 1, 4, 2], None),
        ("time", [0, 1, 3, 2, 4, 5], None),
    ],
)
def test_numbers_that_start_again_are_doubted(tmp_path, heading, times, line):
    text = f"{heading},tx,rx,snr\n" + "".join(f"{time},{tx},b,5\n" for tx in "ac" for time in times)
    notes = " ".join(capture_of(tmp_path, text).notes)
    assert f"falls back on line {line}," in notes if line else "falls back" not in notes


def test_a_log_of_nothing_but_failures_has_no_readings(tmp_path):
    with pytest.raises(ReadError, match="'status' marks every row as lost"):
        capture_of(tmp_path, rows("snr,status", ["5,CRC_BAD", "6,CRC_BAD"]))


def test_a_comment_may_shout(tmp_path):
    assert readings(capture_of(tmp_path, "time,tx,rx,snr\n0,a,b,5\n#NOTE! moved the antenna\n1,a,b,6\n")) == [5, 6]


def test_a_night_between_two_rows_is_doubted(tmp_path):
    text = "time,tx,rx,snr\n18:00:00,a,b,5\n18:10:00,a,b,5\n08:00:00,a,b,5\n"
    assert "add their dates" in " ".join(capture_of(tmp_path, text).notes)


def test_a_workbook_with_dates_beside_times_and_a_remark(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["date", "time", "tx", "rx", "snr"])
    book.active.append([datetime.date(2024, 1, 1), datetime.time(23, 59), "a", "b", 5, None, "door open"])
    book.active.append([datetime.date(2024, 1, 2), datetime.time(0, 1), "a", "b", 6])
    book.save(tmp_path / "x.xlsx")
    assert np.diff(read_capture(tmp_path / "x.xlsx")._readings.time).tolist() == [120]


def test_a_utah_matrix_with_long_rows_is_no_iq(tmp_path):
    np.savetxt(tmp_path / "x.txt", [[-60] * (16 * 23 * 22) + [1000 * row] for row in range(3)], "%d")
    summary = inspect(tmp_path / "x.txt")
    assert (summary.format, summary.rows, summary.max_snr_db) == ("utah", 3, 35)


def test_a_spreadsheets_error_is_no_comment(tmp_path):
    with pytest.raises(ReadError, match="line 3: time '#REF!'"):
        capture_of(tmp_path, "time,tx,rx,snr\n0,a,b,5\n#REF!,a,b,6\n")


@pytest.mark.parametrize(
    ("heading", "cells", "options", "wanted"),
    [
        ("Path loss (dB)", [80, 100.5], {"tx_dbm": 10}, [25, 4.5]),
        ("gain_db", [-80, -100.5], {}, [15, -5.5]),
        ("SNR (linear)", [100, 0.5, 0], {}, [20, -3.0103, None]),
        ("rx power (mW)", [1e-9, 1e-7], {"noise_dbm": -100}, [10, 30]),
        ("q", [100, 10], {"columns": {"snr_linear": "q"}}, [20, 10]),
        ("q", [80, 90], {"columns": {"loss_db": "q"}}, [15, 5]),
        ("snr,crc", ["9,1", "3,0", "8,1"], {}, [9, None, 8]),
        ("snr,status", ["9,1", "3,0"], {"columns": {"lost": "status"}}, [None, 3]),
    ],
)
def test_other_scales_and_flags_are_read_when_they_are_named(tmp_path, heading, cells, options, wanted):
    assert readings(capture_of(tmp_path, rows(heading, cells), **options)) == wanted


@pytest.mark.parametrize(
    ("text", "option"),
    [
        (rows("snr", [3, 250]), "snr_linear=snr"),
        (rows("pathloss", [-80, -90]), "gain_db=HEADING"),
        (rows("snr,status", ["9,1", "3,0"]), "received=status"),
        (rows("snr,crc", ["9,0", "8,0", "1,1"]), "lost=crc"),
        ("time,tx,rx,snr\n0,1,1,5\n0,1,2,7\n", "--apart"),
        ("wann,tx,rx,snr\n0,a,b,5\n9,a,b,7\n", "--column time=HEADING"),
    ],
)
def test_what_could_mean_two_things_names_the_option(tmp_path, text, option):
    with pytest.raises(ReadError, match=option):
        capture_of(tmp_path, text)


def test_a_survey_needs_no_times_and_no_header(tmp_path):
    timeless = capture_of(tmp_path, "tx,rx,snr\na,b,5\nb,a,6\na,b,7\n")
    assert timeless.snapshots().snr_db[:, 0, 0, 1].tolist() == [5, 7]
    bare = capture_of(tmp_path, "x;a;b;5,5\ny;b;a;6\n", columns={"tx": "2", "rx": "3", "snr": "4"})
    assert (bare.nodes, readings(bare)) == (("a", "b"), [5.5, 6])


def test_numbers_may_be_apart_or_together(tmp_path):
    text = "time,tx,rx,snr\n0,1,1,5\n0,1,2,7\n"
    apart, together = (capture_of(tmp_path, text, apart=apart) for apart in (True, False))
    assert (apart.nodes, readings(apart)) == (("rx1", "rx2", "tx1"), [5, 7])
    assert (together.nodes, readings(together)) == (("1", "2"), [7])


@pytest.mark.parametrize("heading", ["snr_attenuated", "SNR at gain 30", "SNR_Berlin", "SNR nonlinear (dB)", "868"])
@pytest.mark.parametrize("word", ["snr", "snr_db"])
def test_a_column_that_the_user_calls_snrs_is_that(tmp_path, heading, word):
    assert readings(capture_of(tmp_path, rows(heading, [20, 10]), columns={word: heading})) == [20, 10]


@pytest.mark.parametrize("cells", [["13-02-2024 10-00-00", "13-02-2024 10-00-30"], ["2024-02-13 10-15"], ["2024-02"]])
def test_dashes_in_a_clock_are_no_zone_and_a_month_is_no_day(tmp_path, cells):
    with pytest.raises(ReadError, match="is not a time"):
        capture_of(tmp_path, "time,tx,rx,snr\n" + "".join(f"{cell},a,b,5\n" for cell in cells))


@pytest.mark.parametrize("form", ["2024-02-13_10-00-{}", "2024:02:13 10:00:{}", "20240213T1000{}"])
def test_times_as_in_file_names(tmp_path, form):
    capture = capture_of(tmp_path, f"time,tx,rx,snr\n{form.format('00')},a,b,5\n{form.format(15)},a,b,5\n")
    assert capture.times.tolist() == [1707818400, 1707818415]


@pytest.mark.parametrize(
    ("text", "wanted"), [("Survey of 3 4 nodes\n1 2 5\n2 1 6\n", [5, 6]), ("1,2,\n1,2,5\n2,1,6\n", [None, 5, 6])]
)
def test_rows_without_a_header_begin_where_they_do(tmp_path, text, wanted):
    assert readings(capture_of(tmp_path, text, columns={"tx": "1", "rx": "2", "snr": "3"})) == wanted


def test_a_loss_of_999_is_no_reading(tmp_path):
    assert readings(capture_of(tmp_path, rows("path loss", [80, 999]))) == [15, None]


def test_a_mark_before_another_encoding_is_no_part_of_a_heading(tmp_path):
    (tmp_path / "x.csv").write_bytes(b"\xef\xbb\xbftime,tx,rx,snr\n7,caf\xe9,b,5\n")
    capture = read_capture(tmp_path / "x.csv")
    assert (capture.nodes, capture.times.tolist()) == (("b", "café"), [7])
    (tmp_path / "x.csv").write_bytes("time,tx,rx,snr\n7,café,b,5\n8,café".encode()[:-1])
    with pytest.raises(ReadError, match="ends inside a letter"):
        read_capture(tmp_path / "x.csv")
