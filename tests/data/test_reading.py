import gzip
import pickle
import zipfile
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl
import pytest

from torch_wsar.data import DataError, Recording, problems, read_recording, resample
from torch_wsar.data.cache import cached
from torch_wsar.data.tables import sources
from torch_wsar.data.tables.blocks import parse_text

ROWS = 40
VALUES = np.random.default_rng(0).normal(0, 2, (ROWS, 3)).round(4)
SECONDS = np.arange(ROWS) / 20
START = datetime(2024, 3, 14, 23, 59, 59)
EPOCH = START.replace(tzinfo=UTC).timestamp()


def table(times=SECONDS, header="time,x,y,z", separator=",", decimal="."):
    lines = [[*([] if times is None else [str(times[i])]), *map(str, row)] for i, row in enumerate(VALUES)]
    body = [separator.join(cell.replace(".", decimal) for cell in line) for line in lines]
    return "\n".join([header.replace(",", separator)] * bool(header) + body) + "\n"


def dates(form, start=START):
    return [(start + timedelta(seconds=second)).strftime(form) for second in SECONDS]


def read(tmp_path, content, name="walk.csv", **options):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_recording(tmp_path / name, **options)


CLEAN = table()
PREAMBLE = "".join(f"Setting {i},{i}\n" if i % 3 else "\n" for i in range(100))
ORDINARY = {
    "clean": CLEAN,
    "tabs": table(separator="\t"),
    "bars": table(separator="|"),
    "spaces": table(separator="   "),
    "decimal commas": table(separator=";", decimal=","),
    "tabs and decimal commas": table(separator="\t", decimal=","),
    "quoted decimal commas": "".join(
        '"' + line.replace(";", '","') + '"\n' for line in table(separator=";", decimal=",").splitlines()
    ),
    "sep line": "sep=;\n" + table(separator=";"),
    "preamble": PREAMBLE + CLEAN,
    "numbers in the preamble": "Export\n1,2,3,4\n" + CLEAN,
    "units row": CLEAN.replace("z\n", "z\ns,m/s^2,m/s^2,m/s^2\n"),
    "group row": "clock,acceleration,,\n" + CLEAN,
    "commented header": "# made today\n# " + CLEAN,
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "padded": CLEAN.replace(",", " , "),
    "empty rows": CLEAN.replace("\n0.5,", "\n\n  \n,,,\n0.5,") + "\n,,,\n",
    "footer": CLEAN + "End of export\n",
    "repeated header": CLEAN.replace("\n0.5,", "\ntime,x,y,z\n0.5,"),
    "NUL": CLEAN.replace("\n0.5,", "\0\0\n0.5,") + "\0" * 50,
    "old Mac": CLEAN.replace("\n", "\r"),
    "BOM": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 unmarked": CLEAN.encode("utf-16-be"),
    "cp1252": ("Gerät é\n" + CLEAN).encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "capitals": CLEAN.upper(),
    "milliseconds": table((SECONDS * 1000).round().astype(int), "Time (ms),x,y,z"),
    "index column": table([f"{i},{second}" for i, second in enumerate(SECONDS)], ",time,x,y,z"),
    "text column": table([f"{second},left" for second in SECONDS], "time,wrist,x,y,z"),
    "rate in the preamble": "Sample rate: 20 Hz\n" + table(None, "x,y,z"),
    "counter and rate": "Device at 20Hz\n" + table(range(ROWS), "sample,x,y,z"),
    "reversed": "\n".join(["time,x,y,z", *CLEAN.splitlines()[:0:-1]]),
    "copied rows": CLEAN + "".join(CLEAN.splitlines(keepends=True)[5:9]),
}


@pytest.mark.parametrize("name", ORDINARY)
@pytest.mark.parametrize("block", [1 << 20, 1501])
def test_an_ordinary_file_reads_as_a_clean_one(tmp_path, name, block, monkeypatch):
    monkeypatch.setattr(sources, "_BLOCK", block)
    recording = read(tmp_path, ORDINARY[name])
    assert [channel.lower() for channel in recording.channels] == ["x", "y", "z"]
    assert recording.times.dtype == np.float64
    np.testing.assert_allclose(recording.times, SECONDS, atol=1e-9)
    np.testing.assert_allclose(recording.values, VALUES, rtol=1e-6)


ABSOLUTE = {
    **{
        f"epoch {unit}": table([int(EPOCH) * unit + i * unit // 20 for i in range(ROWS)], "")
        for unit in (10**3, 10**6, 10**9)
    },
    "misnamed epoch": table(EPOCH + SECONDS, "epoch (ms),x,y,z"),
    "epoch s": table(EPOCH + SECONDS),
    **{
        form: table(dates(form))
        for form in (
            "%Y-%m-%dT%H:%M:%S.%f",
            "%Y/%m/%d %H:%M:%S.%fZ",
            "%d.%m.%Y %H:%M:%S.%f",
            "%m/%d/%y %I:%M:%S.%f %p",
            "%a %d %b %Y %H:%M:%S.%f",
            "%Y%m%dT%H%M%S.%f",
        )
    },
    "month first": table(dates('"%B %d, %Y %H:%M:%S.%f"')),
    "offset": table(dates("%Y-%m-%d %H:%M:%S.%f-05:30", START - timedelta(hours=5.5))),
    "milliseconds after a colon": "Time Zone,GMT +01\n"
    + table([text[:-3] for text in dates("%Y-%m-%d %H:%M:%S:%f", START + timedelta(hours=1))], ""),
    "date and time apart": table(dates("%d/%m/%Y,%H:%M:%S.%f"), "Date,Time,x,y,z"),
    "three time columns": table(
        [
            f"{second + 5},{text},{round((EPOCH + second) * 1000)}"
            for second, text in zip(SECONDS, dates("%H:%M:%S"), strict=True)
        ],
        "elapsed (s),local,epoch (ms),x,y,z",
    ),
    "spreadsheet days": table((EPOCH + SECONDS) / 86400 + 25569),
    "start in the preamble": "date format M/d/yyyy at 20 Hz\nStart Time 23:59:59\nStart Date 3/14/2024\n"
    + table(None, "x,y,z"),
}


@pytest.mark.parametrize("name", ABSOLUTE)
def test_absolute_times(tmp_path, name):
    recording = read(tmp_path, ABSOLUTE[name])
    np.testing.assert_allclose(recording.times, EPOCH + SECONDS, rtol=0, atol=1e-4)
    np.testing.assert_allclose(recording.values, VALUES, rtol=1e-6)


def test_output_times_are_on_the_files_clock(tmp_path):
    for name, first in (
        ("epoch 1000", EPOCH * 1000),
        ("epoch 1000000000", EPOCH * 1e9),
        ("offset", "2024-03-14 18:29:59.000-05:30"),
    ):
        recording = read(tmp_path, ABSOLUTE[name])
        assert recording.clock.format(recording.times[:1])[0] == first


@pytest.mark.parametrize("suffix", ["parquet", "xlsx"])
def test_binary_tables(tmp_path, suffix):
    frame = pl.DataFrame(VALUES, schema=["x", "y", "z"]).with_columns(
        when=pl.Series([START + timedelta(seconds=i) for i in range(ROWS)])
    )
    (frame.write_parquet if suffix == "parquet" else frame.write_excel)(tmp_path / f"walk.{suffix}")
    recording = read_recording(tmp_path / f"walk.{suffix}")
    np.testing.assert_allclose(recording.times, EPOCH + np.arange(ROWS), rtol=0, atol=1e-3)
    np.testing.assert_allclose(recording.values, VALUES, rtol=1e-6)


@pytest.mark.parametrize("day", [(3, 31), (10, 27)])
def test_daylight_saving(tmp_path, day):
    true = datetime(2024, *day, tzinfo=UTC).timestamp() + 180.0 * np.arange(ROWS)
    local = [datetime.fromtimestamp(time, ZoneInfo("Europe/Berlin")) for time in true]
    assert len({time.utcoffset() for time in local}) == 2
    np.testing.assert_array_equal(read(tmp_path, table([time.isoformat() for time in local])).times, true)
    naive = table([time.strftime("%F %T") for time in local])
    np.testing.assert_array_equal(read(tmp_path, naive, timezone="Europe/Berlin").times, true)
    if day[0] == 10:
        with pytest.raises(DataError, match=r"data\.timezone"):
            read(tmp_path, naive)


AMBIGUOUS = [
    (table(dates("%d/%m/%Y %H:%M:%S.%f", datetime(2024, 3, 4))), "date_order", "dmy"),
    (table(None, "x,y,z"), "rate", 20),
    (table(range(0, 50 * ROWS, 50)), "time_unit", "ms"),
    (table([f"23:{i:02d}" for i in range(ROWS)]), "time_unit", "s"),
    ("time\tx\n0\t1,234\n1\t2,345\n", "decimal", ","),
]


@pytest.mark.parametrize(("content", "option", "value"), AMBIGUOUS, ids=[own[1] for own in AMBIGUOUS])
def test_an_ambiguous_file_names_the_option(tmp_path, content, option, value):
    with pytest.raises(DataError, match=rf"walk\.csv.*data\.{option}"):
        read(tmp_path, content)
    assert read(tmp_path, content, **{option: value}).rate in (pytest.approx(20, rel=1e-4), 1)


def test_minutes_and_seconds_as_a_spreadsheet_cuts_them(tmp_path):
    recording = read(tmp_path, "time,x\n59:59.8,1\n59:59.9,5\n00:00.0,2\n00:00.1,7\n")
    np.testing.assert_allclose(recording.times, [3599.8, 3599.9, 3600, 3600.1])
    assert "minutes and seconds" in str(recording.notes[0])


def test_coarse_stamps_are_spread(tmp_path):
    recording = read(tmp_path, table([int(EPOCH) + (i + 3) // 10 for i in range(ROWS)]))
    np.testing.assert_allclose(recording.times, EPOCH + (np.arange(ROWS) + 3) / 10, rtol=0, atol=1e-6)


def test_gaps_disorder_and_missing_cells_are_reported(tmp_path):
    times = EPOCH + SECONDS + 30 * (SECONDS > 1)
    times[[4, 5, 8]] = times[[5, 4, 7]]
    recording = read(tmp_path, table(times).replace(f",{VALUES[2, 0]},", ",NA,"))
    assert all(
        word in " ".join(map(str, recording.notes)) for word in ("backwards", "repeat", "gap", "missing")
    )
    np.testing.assert_allclose(recording.values[7], VALUES[7:9].mean(0), rtol=1e-6)
    regular = resample(recording, 10)
    np.testing.assert_array_equal(
        np.isnan(regular.values).all(1), (regular.times > EPOCH + 1.01) & (regular.times < EPOCH + 31.04)
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("time,x\n", "no row"),
        (CLEAN.replace(f",{VALUES[30, 1]},", ",oops,"), "row 32: 'oops' in 'y'"),
        (CLEAN.replace("\n1.5,", "\nsoon,"), "row 32: 'soon' is not a time"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-20], "cut short"),
        (CLEAN.replace(",-", ",-(").replace("(0", "0"), "is not a number"),
        ("Made at 40 Hz\nSerial 0\nBattery 4.2 Mode 12\nMemory at 0\n", "no row|not a number"),
        (b"PAR1 and no more", "Parquet"),
        ("0," * 5000 + "0\n", "limit"),
        ("x" * (3 << 20), "longer than"),
    ],
    ids=lambda value: repr(value)[:20],
)
def test_a_faulty_file_names_the_cause(tmp_path, content, message):
    with pytest.raises(DataError, match=message):
        read(tmp_path, content)


def test_archives_cannot_escape_or_explode(tmp_path, monkeypatch):
    monkeypatch.setattr(problems, "ALWAYS_ALLOWED", 1000)
    for name, content, message in (
        ("../a.csv", "", "outside"),
        ("C:\\a.csv", "", "outside"),
        ("a.csv", "0" * 10**6, "expands"),
    ):
        with zipfile.ZipFile(tmp_path / "data.zip", "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr(name, content)
        with pytest.raises(DataError, match=message):
            sources.list_entries(tmp_path / "data.zip")
    with pytest.raises(DataError, match="expands"):
        read(tmp_path, gzip.compress(b"0\n" * 10**6, mtime=0))


def test_resampling_does_not_alias(monkeypatch):
    monkeypatch.setattr("torch_wsar.data.signals.resampling._CHUNK", 500)
    times = np.arange(4000) / 100
    signal = np.sin(2 * np.pi * times) + np.sin(
        2 * np.pi * 24 * times
    )  # Thinning would fold 24 Hz onto 1 Hz.
    slow = resample(Recording(EPOCH + times, signal[:, None].astype(np.float32), ["x"]), 25)
    np.testing.assert_allclose(
        slow.values[20:-20, 0], np.sin(2 * np.pi * (slow.times[20:-20] - EPOCH)), atol=0.01
    )


def test_a_month_long_gap_costs_no_memory():
    times = np.r_[np.arange(100), 3e8 + np.arange(100)] / 100
    regular = resample(Recording(times, np.ones((200, 1), np.float32), ["x"]), 50)
    assert len(regular.times) < 5000
    assert np.isfinite(regular.values).sum() == 100


def test_sensors_in_separate_files_are_aligned(tmp_path):
    for name, rate, start in (("2024_Accelerometer", 50, 0.0), ("2024_Gyroscope", 20, 0.31)):
        times = start + np.arange(5 * rate) / rate
        pl.DataFrame({"time": EPOCH + times, "x": np.sin(times)}).write_csv(tmp_path / f"{name}.csv")
    recording = read_recording(tmp_path)
    assert (recording.channels, round(recording.rate)) == (["accelerometer x", "gyroscope x"], 50)
    np.testing.assert_allclose(
        recording.values, np.sin(recording.times - EPOCH)[:, None].repeat(2, 1), atol=1e-3
    )


def test_a_cached_recording_is_mapped_and_travels_by_name(tmp_path):
    original = Recording(np.arange(5000.0), np.ones((5000, 2), np.float32), ["a", "b"], "walk")
    cached(str(tmp_path), "key", lambda: original)
    again = cached(str(tmp_path), "key", pytest.fail)
    assert len(pickle.dumps(again)) < 2000
    assert len(pickle.dumps(again.renamed("run").select(["a", "b"]))) < 2000
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(again)).values, original.values)
    np.testing.assert_array_equal(again.times, original.times)


@pytest.mark.parametrize(
    ("name", "channels", "rate"),
    [
        ("actigraph_raw_timestamped", 3, 40),
        ("axivity_ax3_unix", 3, 100),
        ("geneactiv_wrist", 6, 100),
        ("metawear_accelerometer", 3, 12.5),
        ("metawear_gyroscope", 3, 25),
        ("phyphox_comma", 4, 100),
        ("phyphox_semicolon", 3, 60),
        ("sensorlogger_gyroscope", 3, 100),
        ("sensorlogger_total_acceleration", 3, 100),
    ],
)
def test_real_exports(public_data, name, channels, rate):
    recording = read_recording(public_data(f"exports/{name}.csv"))
    assert (len(recording.channels), recording.rate) == (channels, pytest.approx(rate, rel=0.03))


def test_a_quoted_last_cell_ends_its_row():
    """Old versions of Polars miss that at some places in a file."""
    cells = ["", "a,b", 'said "so"\nand left', "\nx"]
    for size in range(1, 70):
        rows = [("p" * size, cell, None) for cell in cells] * 3
        text = "".join(f'{name},"{cell.replace(chr(34), 2 * chr(34))}"\n' for name, cell, _ in rows)
        assert parse_text("a.csv", text, ",", 2).rows() == rows
