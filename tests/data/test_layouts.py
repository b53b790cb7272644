"""Exports in the layouts of real devices, with invented values; and random layouts, right or refused."""

from datetime import UTC, datetime, timedelta

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.data.test_reading import read
from torch_wsar.data import DataError, read_dataset, read_recording

ROWS = 80
COUNTS = np.random.default_rng(1).integers(0, 400, (ROWS, 2))
START = datetime(2023, 11, 17, 22, 30)
EPOCH = START.replace(tzinfo=UTC).timestamp()


def rows(step, line, head="", start=START):
    """``line`` is formatted with the row's number i, its seconds s and moment t, and its values a and b."""
    lines = [
        line.format(i=i + 1, s=i * step, t=start + timedelta(seconds=i * step), a=a, b=b, **clocks(i * step))
        for i, (a, b) in enumerate(COUNTS)
    ]
    return head + "\n".join(lines) + "\n"


def clocks(seconds):
    return {
        "us": round(1.9e9 + 1e6 * seconds),
        "wrapping": round(2**32 - 5e5 + 1e6 * seconds) % 2**32,
        "ns": round(4.1e13 + 1e9 * seconds),
        "since2000": round((EPOCH - 946684800) * 1e3 + 1e3 * seconds) * 10**6,
        "days": (EPOCH + seconds) / 86400 + 25569,
        "day": 1 + int((22.5 * 3600 + seconds) // 86400),
    }


SUMMARY = "".join(
    f'"SLEEP","{n}","1{n}/11/2023","23:00:00","1{n}/11/2023","07:00:00","480"\n' for n in range(3, 9)
)
#: The content, the seconds in a row, the first time, and the channels.
LAYOUTS = {
    "date and time over days": (rows(3600, "{t:%F},{t:%T},{a},{b}", "Date,Time,a,b\n"), 3600, EPOCH),
    "time before date": (rows(3600, "{t:%H:%M};{t:%d.%m.%Y};{a};{b}", "Uhrzeit;Datum;a;b\n"), 3600, EPOCH),
    "a line counter": (
        rows(1800, '"{i}","{t:%d/%m/%Y}","{t:%T}","{a}","{b}",', "Line,Date,Time,a,b,\n"),
        1800,
        EPOCH,
    ),
    "a counter in any language": (rows(30, "{i},{t:%F %T},{a},{b}", "Sorszám,Idő,a,b\n"), 30, EPOCH),
    "a line and its time": (rows(30, "p7,{i},{t:%T},{a},{b}", "id,line,linetime,a,b\n"), 30, 81000),
    "a time of day under a start date": (
        rows(60, "{t:%T},{a},{b}", "Start date: 2023-11-17\nStart time: 22:30:00\ntime,a,b\n"),
        60,
        EPOCH,
    ),
    "a column for each part": (
        rows(0.25, "{t:%Y,%m,%d,%H,%M,%S.%f},{a},{b}", "Year,Month,Day,Hour,Minute,Second,a,b\n"),
        0.25,
        EPOCH,
    ),
    "microseconds that look like Unix time": (
        rows(0.02, "{i},{us},{a},{b}", "OutputRate:,50Hz\n\nPacketCounter,SampleTimeFine,a,b\n"),
        0.02,
        1900,
    ),
    "the same under a start": (
        rows(0.02, "{us},{a},{b}", "Rate:,50Hz\nStartTime: ,2023-11-17_23:30:00_000 GMT+1\n\nTimeFine,a,b\n"),
        0.02,
        EPOCH,
    ),
    "a counter that fills up": (rows(0.02, "{wrapping},{a},{b}", "time (us),a,b\n"), 0.02, 2**32 / 1e6 - 0.5),
    "nanoseconds since 2000": (
        rows(0.02, "{t:%FT%T.%f};{since2000};{a};{b}", "Phone timestamp;sensor timestamp [ns];a;b\n"),
        0.02,
        EPOCH,
    ),
    "those beside whole seconds": (
        rows(0.05, "{t:%FT%T};{since2000};{a};{b}", "Phone timestamp;sensor timestamp [ns];a;b\n"),
        0.05,
        EPOCH,
    ),
    "start and rate rows": (
        rows(0.25, "{a}, {b}", f"{EPOCH:.6f}, {EPOCH:.6f}\n4.000000, 4.000000\n"),
        0.25,
        EPOCH,
    ),
    "a semicolon after each line": (rows(0.05, "12,Jogging,{ns},{a},{b};"), 0.05, 41000),
    "bare settings and markers": (
        rows(30, "{a} , {b}", "wearer\n17-Nov-2023\n22:30\n 2 \n41\nV1\nF\n").replace(
            f"{COUNTS[9, 1]}\n", f"{COUNTS[9, 1]} M\n"
        ),
        30,
        EPOCH,
    ),
    "a header of several rows": (
        rows(
            900,
            "{i},{day},{s},{t:%d-%b-%y},{t:%H:%M},{a},{b}",
            "Epoch#,Day#,Elapsed,Date,Time,a,b\n,,Seconds,,,Counts,\n,,,,,,(1=low)\n,,,,,,(2=high)\n",
        ),
        900,
        EPOCH,
    ),
    "a phone's log": (
        rows(
            0.02,
            "{t:%FT%T.%f}Z,{i},1700260100.5,{a},{b},null",
            "loggingTime(txt),loggingSample(N),locationTimestamp(s),a,b,pedometerStartDate(txt)\n",
        ),
        0.02,
        EPOCH,
    ),
    "empty time columns": (
        rows(
            0.01,
            "{i:05d}\t\t\t{a}\t{b}",
            "// Update Rate: 100.0Hz\nPacketCounter\tSampleTimeFine\tYear\ta\tb\n",
        ),
        0.01,
        0,
    ),
    "an epoch as a time": (
        rows(
            10,
            "{a},{b}",
            "-- date format M/d/yyyy at 30 Hz --\nStart Time 22:30:00\nStart Date 11/17/2023\n"
            "Epoch Period (hh:mm:ss) 00:00:10\n-----\n",
        ),
        10,
        EPOCH,
    ),
    "an epoch in German": (
        rows(60, "{a};{b}", "Startdatum:;17.11.2023\nStartzeit:;22:30:00\nEpochenlänge:;1;Minuten\n\na;b\n"),
        60,
        EPOCH,
    ),
    "the clock in a title": (
        rows(5, "{a},{b}", "a - 2023-11-17 22:30:00 - 2023-11-17 22:36:35 - sampleRate = 5 seconds,b\n"),
        5,
        EPOCH,
    ),
    "a summary first": (
        rows(
            30,
            '"{i}","{t:%d/%m/%Y}","{t:%T}","{a}","{b}","REST"',
            f'"Type","#","Start Date","Start Time","End Date","End Time","Minutes"\n\n{SUMMARY}\n'
            f'"-- Epochs --"\n\n'
            '"Line","Date","Time","a","b","Status"\n\n',
        ),
        30,
        EPOCH,
    ),
    "settings like data": (
        rows(1, "{t:%F %T},{a},{b}", "Group:,0,1\nType:,0+1,3\nSample rate:,10,10\n\nMode:,a,b\n\n"),
        1,
        EPOCH,
    ),
    "a zone in brackets": (rows(0.1, "{t:%F %T.%f}+0000 [Europe/London],{a},{b}", "time,a,b\n"), 0.1, EPOCH),
    "a French month": (rows(60, "{t:%d} nov. {t:%Y %T};{a};{b}", "heure;a;b\n"), 60, EPOCH),
    "a Chinese date": (rows(60, "{t:%Y}年{t:%m}月{t:%d}日 {t:%T},{a},{b}", "时间,a,b\n"), 60, EPOCH),
    "Unix time in odd steps": (
        "timestamp,a,b\n" + "".join(f"{EPOCH + 64 * i:.0f},{a},{b}\n" for i, (a, b) in enumerate(COUNTS)),
        64,
        EPOCH,
    ),
    "spreadsheet days": (rows(1800, "{days:.10f},{a},{b}", "timestamp,a,b\n"), 1800, EPOCH),
}


def assert_right(recording, step, first):
    np.testing.assert_allclose(recording.times, first + step * np.arange(ROWS), rtol=0, atol=2e-4)
    np.testing.assert_array_equal(recording.values, COUNTS)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", LAYOUTS)
def test_a_devices_layout(tmp_path, name):
    content, step, first = LAYOUTS[name]
    recording = read(tmp_path, content)
    assert_right(recording, step, first)
    assert recording.channels in (["a", "b"], ["channel_1", "channel_2"], ["activity", "light"])


def test_foreign_missing_marks_and_spaced_thousands(tmp_path):
    content = "Zeit;a;b\n09:00:00;kZ;1\u00a0200,5\n09:00:30;2,5;987,25\n09:01:00;3;12 345\n"
    np.testing.assert_array_equal(
        read(tmp_path, content).values, [[np.nan, 1200.5], [2.5, 987.25], [3, 12345]]
    )


def test_a_dead_channel_stays_a_channel(tmp_path):
    assert read(tmp_path, rows(1, "{s},{a},", "time,a,time_entropy\n")).channels == ["a", "time_entropy"]


@pytest.mark.parametrize(
    ("title", "cells", "kept"),
    [
        ("time_of_day:night", [0] * 60 + [1] * 40, True),
        ("time_entropy", [5.3, 5.2, 5.1] + [""] * 97, True),
        ("gyro_time", [i // 10 for i in range(100)], False),
    ],
)
def test_a_column_that_speaks_of_time_is_a_clock_only_if_it_ticks(tmp_path, title, cells, kept):
    content = f"time,a,{title}\n" + "".join(f"{i / 10},{i % 7},{cell}\n" for i, cell in enumerate(cells))
    assert read(tmp_path, content).channels == (["a", title] if kept else ["a"])


def test_a_nearly_empty_first_column_is_not_the_clock(tmp_path):
    cells = [5.3, 5.2, 5.1] + [""] * 97
    content = "time_entropy,a,time\n" + "".join(f"{cell},{i % 7},{i / 10}\n" for i, cell in enumerate(cells))
    recording = read(tmp_path, content)
    assert (recording.channels, recording.rate) == (["time_entropy", "a"], pytest.approx(10))


def test_every_column_that_is_not_used_is_named(tmp_path):
    notes = " ".join(map(str, read(tmp_path, LAYOUTS["a phone's log"][0]).notes))
    assert all(title in notes for title in ("loggingSample", "locationTimestamp", "pedometerStartDate"))


AUTUMN = datetime(2023, 10, 29, 0, 30)
#: What is refused, the option that the message must name, what the user then sets, and the result.
ADVICE = {
    "no clock": (rows(1, "{a},{b}", "a,b\n"), "data.rate", {"rate": 4}, 0.25, 0),
    "an uptime like Unix time": (
        rows(0.02, "{us},{a},{b}", "time,a,b\n"),
        "data.time_unit",
        {"time_unit": "us"},
        0.02,
        1900,
    ),
    "a rate that no unit fits": (
        rows(0.5, "{s},{a},{b}", "Sample rate: 20 Hz\ntime,a,b\n"),
        "data.time_unit",
        {"time_unit": "s"},
        0.5,
        0,
    ),
    "two clocks at odds": (
        rows(2, "{t:%F %T},{i},{a},{b}", "date,time (s),a,b\n"),
        "data.time_column",
        {"time_column": "date"},
        2,
        EPOCH,
    ),
    "an unknown mark": (
        rows(1, "{s},{a},{b},{a}", "time,a,b,c\n").replace(f",{COUNTS[3, 0]}\n", ",ERR\n"),
        "data.missing",
        {"missing": ["err"], "columns": {"c": "ignore"}},
        1,
        0,
    ),
    "a device that ignores daylight saving": (
        rows(120, "{t:%F %T},{a},{b}", "time,a,b\n", AUTUMN),
        "fixed zone",
        {"timezone": "Etc/GMT-1"},
        120,
        AUTUMN.replace(tzinfo=UTC).timestamp() - 3600,
    ),
}


@pytest.mark.parametrize("name", ADVICE)
def test_following_the_advice_gives_the_right_result(tmp_path, name):
    content, named, options, step, first = ADVICE[name]
    with pytest.raises(DataError, match=named):
        read(tmp_path, content, timezone="Europe/London" if "timezone" in options else None)
    assert_right(read(tmp_path, content, **options), step, first)


@pytest.mark.parametrize(
    "name", ["start and rate rows", "a semicolon after each line", "bare settings and markers"]
)
def test_giving_the_rate_spoils_nothing(tmp_path, name):
    content, step, first = LAYOUTS[name]
    assert_right(read(tmp_path, content, rate=1 / step), step, first)


def test_with_no_time_column_nothing_that_shifts_the_rows_gets_through(tmp_path):
    with pytest.raises(DataError, match="row 5: '17 X'"):
        read(tmp_path, "counts\n1\n9\n4\n17 X\n" + "3\n8\n" * 20, rate=1)
    with pytest.raises(DataError, match="nothing like the rest"):
        read(tmp_path, rows(1, "{a},{b}", "1700260200,7\n"), rate=1)


def test_a_table_of_several_people_is_split(tmp_path):
    people = "".join(
        rows(0.5, f"{who},{{s}},{{{x}}},{{{y}}}") for who, x, y in ((4, "a", "b"), (11, "b", "a"))
    )
    with pytest.raises(DataError, match="'subject' names 2 subjects"):
        read(tmp_path, "subject,time,a,b\n" + people)
    for _ in range(2):  # The second time from the cache.
        corpus = read_dataset(tmp_path, cache=str(tmp_path / ".cache"))
        assert list(corpus.recordings) == ["4", "11"]
        assert_right(corpus.recordings["4"], 0.5, 0)
    with pytest.raises(DataError, match=r"starts again after data row 80.*data\.columns"):
        read(tmp_path, "pen,time,a,b\n" + people)
    assert_right(read_dataset(tmp_path, columns={"Pen": "subject"}).recordings["4"], 0.5, 0)
    with pytest.raises(DataError, match="The roles are"):
        read_recording(tmp_path, columns={"cow": "animal"})


def worn(hours, unworn=slice(0), gravity=1.0):
    times = np.arange(hours * 3600 * 5) / 5
    values = np.random.default_rng(0).normal(0, 0.004, (len(times), 3)) + np.array([0, 0, 1])
    turns = 0.2 * (-1) ** (times // 1500)  # A sleeper, who shifts every 25 minutes.
    turns[unworn] = 0
    values[:, :2] += turns[:, None]
    return np.column_stack([times, gravity * values])


def saved(tmp_path, table, header="time,x,y,z"):
    pl.DataFrame(table, header.split(",")).write_parquet(tmp_path / "wrist.parquet")
    return tmp_path / "wrist.parquet"


@pytest.mark.parametrize("gravity", [1.0, 9.81, 1000.0])
def test_a_watch_on_a_table_is_not_asleep(tmp_path, gravity):
    assert not read_recording(saved(tmp_path, worn(4, gravity=gravity))).notes
    path = saved(tmp_path, worn(4, slice(18_000, 45_000), gravity))
    assert "not worn for 1.5 h" in str(read_recording(path).notes[0])
    assert not read_recording(path, nonwear="keep").notes
    np.testing.assert_allclose(read_recording(path).gaps(), [[3599.8, 9000]])
    table = worn(4, slice(18_000, 45_000), gravity)
    table[18_000:45_000:500, 1:] += 0.1 * gravity  # A real table is bumped now and then.
    np.testing.assert_allclose(read_recording(saved(tmp_path, table)).gaps(), [[3599.8, 9000]])


def test_idle_zeros_are_a_gap_or_are_held(tmp_path):
    table = worn(1)[:300]
    table[100:200, 1:] = 0
    np.testing.assert_allclose(read_recording(saved(tmp_path, table)).gaps(), [[19.8, 40]])
    held = read_recording(saved(tmp_path, table), idle="hold")
    np.testing.assert_allclose(held.times, table[:, 0])
    np.testing.assert_allclose(held.values[100:200], table[[99] * 100, 1:], rtol=1e-6)
    assert len(read_recording(saved(tmp_path, table, "time,gyro_x,gyro_y,gyro_z")).times) == 300


CLOCKS = {
    "{t:%Y-%m-%dT%H:%M:%S.%f}": "timestamp",
    "{t:%d.%m.%Y %H:%M:%S.%f}": "Zeit",
    "{t:%d %b %Y %I:%M:%S.%f %p}": "when",
    "{t:%d/%m/%Y}|{t:%H:%M:%S.%f}": "Date|Time",
    "{t:%H:%M:%S.%f}|{t:%m/%d/%y}": "Time|Day",
    "{days:.11f}": "datetime",
    "{t:%Y|%m|%d|%H|%M|%S.%f}": "year|month|day|hour|minute|second",
    "{epoch:.3f}": "t",
    "{millis}": "unix",
}
EXTRAS = {
    "{i}": "Line",
    "{s:.3f}": "elapsed (s)",
    "ok": "Status",
    "{us}": "device time",
    "{since2000}": "sensor time [ns]",
    "": "",
}
PREAMBLES = [
    "",
    "Export\nSerial|123456\n\n",
    "Battery|4.1\nGain|1|2|3\n\n",
    SUMMARY.replace(",", "|") + "\n",
    "Epoch|{step} s\n",
]


@settings(max_examples=80)
@given(
    st.sampled_from([0.02, 0.125, 1, 15, 30, 60, 900, 1800]),
    st.sampled_from(list(CLOCKS)),
    st.lists(st.sampled_from(list(EXTRAS)), unique=True, max_size=3),
    st.sampled_from(PREAMBLES),
    st.sampled_from(",;\t"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.randoms(use_true_random=False),
)
def test_a_random_layout_is_right_or_refused(
    tmp_path, step, clock, extras, preamble, separator, encoding, rng
):
    columns = [(clock, CLOCKS[clock]), *((one, EXTRAS[one]) for one in extras)]
    rng.shuffle(columns)
    columns.insert(rng.randint(0, len(columns)), ("{a}|{b}", "a|b"))
    line, header = ("|".join(part) for part in zip(*columns, strict=True))
    lines = [preamble.replace("{step}", str(step)) + header]
    for i, (a, b) in enumerate(COUNTS):
        moment = {
            "t": START + timedelta(seconds=i * step),
            "epoch": EPOCH + i * step,
            "millis": round(1000 * (EPOCH + i * step)),
        }
        lines.append(line.format(i=i + 1, s=i * step, a=a, b=b, **moment, **clocks(i * step)))
    try:
        recording = read(tmp_path, "\n".join(lines).replace("|", separator).encode(encoding))
    except DataError as error:
        assert "data." in str(error)  # noqa: PT017
    else:
        assert_right(recording, step, EPOCH)
