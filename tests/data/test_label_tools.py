"""Labels as diaries and labelling tools write them, with invented values."""

import io
import json
import zipfile
from datetime import UTC, datetime

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.data.test_device_files import spoil
from torch_wsar.data import check_corpus, describe_corpus, read_dataset

NOON = datetime(2023, 11, 17, 12, tzinfo=UTC).timestamp()


def write_recording(root, name, times, scale=1.0, dated=True):
    rng = np.random.default_rng(list(name.encode()))
    values = scale * (rng.normal(0, 0.2, (len(times), 3)) + np.array([0, 0, 1]))
    time = pl.from_epoch(pl.Series(NOON + times).cast(int)) if dated else times
    (root / "recordings").mkdir(exist_ok=True)
    pl.DataFrame(values, list("xyz")).with_columns(time=time).write_csv(root / "recordings" / f"{name}.csv")


def read(root, content, name="labels.csv", **options):
    (root / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_dataset(root, **options)


def said(corpus):
    return "\n".join(("Error: " if one.fatal else "") + str(one) for one in check_corpus(corpus))


def found(corpus, unit=1, origin=0):
    assert "Error" not in said(corpus)
    return [
        (*label.names, label.kind, *dict.fromkeys(round((time - origin) / unit, 4) for time in label[2:4]))
        for label in corpus.labels
    ]


@pytest.fixture
def nights(tmp_path):
    """Three days from noon, so that midnight is hour 12."""
    write_recording(tmp_path, "07_left wrist", 900.0 * np.arange(288))
    return tmp_path


TWO_NIGHTS = [("sleep", "start", 11), ("sleep", "end", 19), ("sleep", "start", 36.5), ("sleep", "end", 43.5)]
DIARIES = {
    "GGIR basic": "ID,onset_N1,wakeup_N1,onset_N2,wakeup_N2,onset_N3,wakeup_N3\n"
    "07,23:00:00,07:00:00,00:30:00,07:30:00,NA,\n",
    "GGIR basic, unnumbered": "ID;onset;wakeup;onset;wakeup\n07;23:00;07:00;00:30;07:30\n99;22:00;06:00;;\n",
    "GGIR basic, in another order": "wakeup_N2,onset_N2,wakeup_N1,onset_N1,ID\n07:30,00:30,07:00,23:00,07\n",
    "spreadsheet days": "date,bedtime,risetime\n45247,23:00,07:00\n45248,00:30,07:30\n",
    "GGIR advanced": "ID,D1_date,D1_wakeup,D1_inbed,D2_date,D2_wakeup,D2_inbed,D3_date,D3_wakeup\n"
    "07,17/11/2023,,23:00:00,18/11/2023,07:00:00,00:30:00,19/11/2023,07:30:00\n",
    "bed and rise": "Participant ID,Date,Bed time,Rise time\n07,2023-11-17,11:00 PM,7:00 AM\n"
    "07,2023-11-18,12:30 AM,7:30 AM\n",
    "a date beside starts and ends": "date,start,end,label\n17.11.2023,23:00,07:00,sleep\n"
    "19.11.2023,00:30,07:30,sleep\n",
    "a date for each": "Start Date,Start Time,End Date,End Time,Activity\n"
    "2023-11-17,23:00,2023-11-18,07:00,sleep\n2023-11-19,00:30,2023-11-19,07:30,sleep\n",
    "a subject above the header": "SUBJECT ID,07\n\nTYPE,START,END\nsleep,2023-11-17 23:00,2023-11-18 07:00\n"
    "sleep,2023-11-19 00:30,2023-11-19 07:30\n",
    "durations": "start,duration (min),label\n2023-11-17 23:00,480,sleep\n2023-11-19 00:30,420,sleep\n",
    "a date beside reports": "date,time,label,kind\n2023-11-17,23:00,sleep,start\n"
    "2023-11-18,07:00,sleep,end\n"
    "2023-11-19,00:30,sleep,start\n2023-11-19,07:30,sleep,end\n",
}


@pytest.mark.parametrize("name", DIARIES)
def test_a_sleep_diary(nights, name):
    corpus = read(nights, DIARIES[name], stretches="reports")
    assert sorted(found(corpus, 3600, NOON), key=lambda label: label[2]) == TWO_NIGHTS


def test_naps_and_columns_that_are_not_used(nights):
    corpus = read(
        nights, "ID,D1_date,D1_nap1_start,D1_nap1_end,D1_nonwear_off\n07,2023-11-17,14:00,14:30,16:00\n"
    )
    assert found(corpus, 3600, NOON) == [("nap", "start", 2), ("nap", "end", 2.5)]
    assert "not used: its column(s) 'D1_nonwear_off'" in said(corpus)


def test_one_bad_row_is_a_warning_and_many_are_an_error(nights):
    good = "date,bedtime,wake\n2023-11-17,23:00,07:00\n2023-11-18,00:30,07:30\n"
    corpus = read(nights, good + "2023-11-19,23:00,\n2023-11-20,23:00,07:00\n")
    assert found(corpus, 3600, NOON) == [*TWO_NIGHTS, ("sleep", "start", 59)]
    assert "row 4: its wake is empty" in said(corpus)
    assert "row 5: time 2023-11-20 23:00:00 is outside" in said(corpus)
    assert "zone" not in said(corpus)
    assert "Error: labels.csv, row 4" in said(read(nights, good + "2023-11-19,late,early\n" * 3))


def test_a_row_is_never_moved_to_another_date(tmp_path):
    write_recording(tmp_path, "p", 900.0 * np.arange(90))
    rows = ["2023-11-17,14:00,15:00,nap", "2023-11-24,16:00,17:00,nap", "2023-11-71,18:00,19:00,nap"]
    corpus = read(tmp_path, "\n".join(["date,start,end,label", *rows]))
    assert found(corpus, 3600, NOON) == [("nap", "", 2, 3)]


def test_elapsed_or_on_the_clock(tmp_path):
    write_recording(tmp_path, "p", 600.0 * np.arange(120))
    for times, options, hour, note in (
        ("01:00:00.000,02:00:00.000", {}, 1, "as elapsed"),
        ("01:00:00,02:00:00", {}, 13, "as times of day"),
        ("01:00:00,02:00:00", {"label_times": "elapsed"}, 1, ""),
        ("01:00:00.000,02:00:00.000", {"label_times": "clock"}, 13, ""),
    ):
        corpus = read(tmp_path, f"start,end,label\n{times},read\n", **options)
        assert found(corpus, 3600, NOON) == [("read", "", hour, hour + 1)]
        assert note in said(corpus)


@pytest.fixture
def video(tmp_path):
    write_recording(tmp_path, "goat", np.arange(600) / 10, dated=False)
    return tmp_path


REGIONS = [
    {"start": 1.5, "end": 8, "instant": False, "timeserieslabels": ["feed"]},
    {"start": 20, "end": 41.25, "instant": False, "timeserieslabels": ["rest"]},
]
EAF = """<?xml version="1.0" encoding="UTF-8"?><ANNOTATION_DOCUMENT><TIME_ORDER>
<TIME_SLOT TIME_SLOT_ID="a" TIME_VALUE="1500"/><TIME_SLOT TIME_SLOT_ID="b" TIME_VALUE="8000"/>
<TIME_SLOT TIME_SLOT_ID="c" TIME_VALUE="20000"/><TIME_SLOT TIME_SLOT_ID="d" TIME_VALUE="41250"/></TIME_ORDER>
<TIER TIER_ID="rest"><ANNOTATION><ALIGNABLE_ANNOTATION TIME_SLOT_REF1="a" TIME_SLOT_REF2="b">
<ANNOTATION_VALUE>feed</ANNOTATION_VALUE></ALIGNABLE_ANNOTATION></ANNOTATION><ANNOTATION>
<ALIGNABLE_ANNOTATION TIME_SLOT_REF1="c" TIME_SLOT_REF2="d"><ANNOTATION_VALUE/></ALIGNABLE_ANNOTATION>
</ANNOTATION></TIER></ANNOTATION_DOCUMENT>"""
TOOLS = {
    "Audacity.txt": "1.500000\t8.000000\tfeed\n\\\t100.0\t900.0\n20.000000\t41.250000\trest\n",
    "Audacity with commas.txt": "1,500000\t8,000000\tfeed\n20,000000\t41,250000\trest\n",
    "ELAN.txt": "acts\t\t00:00:01.500\t1.5\t00:00:08.000\t8.0\t00:00:06.500\t6.5\tfeed\n"
    "acts\t\t00:00:20.000\t20.0\t00:00:41.250\t41.25\t00:00:21.250\t21.25\trest\n",
    "ELAN in columns.txt": "Begin Time - ss.msec\tBegin Time - msec"
    "\tEnd Time - ss.msec\tEnd Time - msec\thead\tlegs\n"
    "1.5\t1500\t8.0\t8000\tfeed\t\n20.0\t20000\t41.25\t41250\t\trest\n",
    "ELAN.eaf": EAF,
    "BORIS.tsv": "Observation id\tSubject\tBehavior\tBehavior type\tStart (s)\tStop (s)\n"
    "goat\tNo focal subject\tfeed\tSTATE\t1.500\t8.000\n"
    "goat\tNo focal subject\trest\tSTATE\t20.000\t41.250\n",
    "Label Studio.csv": pl.DataFrame(
        {"csv": "/data/upload/2/0a1b2c3d-goat.csv", "label": json.dumps(REGIONS)}
    ).write_csv(),
    "Label Studio.json": json.dumps(
        [
            {
                "data": {"csv": "/data/local-files/?d=study/goat.csv"},
                "annotations": [
                    {"was_cancelled": True, "result": []},
                    {"result": [{"value": one} for one in REGIONS]},
                ],
                "predictions": [{"result": [{"value": REGIONS[0] | {"timeserieslabels": ["guess"]}}]}],
            }
        ]
    ),
    "Label Studio, short.json": json.dumps(
        [{"csv": "goat.csv", "annotator": "a@example.org", "label": REGIONS}]
    ),
}


@pytest.mark.parametrize("name", TOOLS)
def test_a_labelling_tool(video, name):
    corpus = read(video, TOOLS[name], name, labels=name)
    assert found(corpus) == [("feed", "exact", 1.5, 8), ("rest", "exact", 20, 41.25)]
    assert f"{name} was read as 2 exact stretches" in describe_corpus(corpus)


def test_starts_and_ends_are_read_as_asked(video):
    plain = "start,end,label\n1.5,8,feed\n9,9,bleat\n"
    assert found(read(video, plain, stretches="exact")) == [("feed", "exact", 1.5, 8), ("bleat", "event", 9)]
    assert found(read(video, plain, stretches="reports")) == [
        ("feed", "start", 1.5),
        ("feed", "end", 8),
        ("bleat", "event", 9),
    ]
    assert found(read(video, TOOLS["Audacity.txt"], stretches="bags"))[0] == ("feed", "", 1.5, 8)


def test_boris_events_and_subjects(video):
    table = "Observation id,goat,,\n,,,\nTime,Subject,Behavior,Status\n1.5,G1,feed,START\n"
    table += "8,G1,feed,STOP\n9,G1,bleat,POINT\n"
    assert found(read(video, table)) == [("feed", "start", 1.5), ("feed", "end", 8), ("bleat", "event", 9)]
    table += "12,goat,bleat,POINT\n13,goat,bleat,POINT\n"
    assert "data.columns='{Subject:recording}'" in said(read(video, table))
    assert found(read(video, table, columns={"Subject": "recording"})) == [
        ("bleat", "event", 12),
        ("bleat", "event", 13),
    ]


def test_a_folder_has_a_file_for_each_recording(video):
    write_recording(video, "kid", np.arange(600) / 10, dated=False)
    (video / "tracks").mkdir()
    (video / "tracks" / "kid.txt").write_text("3.0\t4.0\tfeed\n")
    corpus = read(video, EAF, "tracks/goat.eaf", labels="tracks")
    assert [label.recording for label in corpus.labels] == ["goat", "goat", "kid"]


WORKOUTS = {
    "Strong": "Date;Workout Name;Duration;Exercise Name;Set Order;Reps\n2023-11-10 12:00:00;A;5m;Row;1;9\n"
    "2023-11-17 11:58:00;B;1h 5m;Squat;1;8.0\n2023-11-17 11:58:00;B;1h 5m;Squat;Rest Timer;0\n"
    "2023-11-17 11:58:00;B;1h 5m;Plank;1;0\n2023-11-18 12:01:00;C;9m;Dip;1;12\n",
    "Hevy": "title,start_time,end_time,exercise_title,reps\n"
    'A,"10 Nov 2023, 12:00","10 Nov 2023, 12:05",Row,9\nB,"17 Nov 2023, 11:58","17 Nov 2023, 13:03",Squat,8\n'
    'B,"17 Nov 2023, 11:58","17 Nov 2023, 13:03",Plank,\n'
    'C,"18 Nov 2023, 12:01","18 Nov 2023, 12:10",Dip,12\n',
}


@pytest.mark.parametrize("app", WORKOUTS)
def test_a_workout_app(tmp_path, app):
    write_recording(tmp_path, "friday", np.arange(600.0))
    write_recording(tmp_path, "saturday", 86400 + np.arange(600.0))
    corpus = read(tmp_path, WORKOUTS[app])
    sets = [(label.recording, *label.names, label.repetitions) for label in corpus.labels]
    assert (corpus.kind, sets) == (
        "log",
        [("friday", "Squat", 8), ("friday", "Plank", None), ("saturday", "Dip", 12)],
    )
    assert "1 of its 3 workouts fall in no recording" in said(corpus)


def test_a_message_lists_every_column_and_the_advice_works(video):
    table = "Kezdet,end,Viselkedés\n1.5,8,feed\n"
    assert "it has Kezdet, end, Viselkedés. Give one that role with data.columns" in said(read(video, table))
    assert "its first row has Kezdet, Vége" in said(read(video, table.replace("end", "Vége")))
    assert found(read(video, table, columns={"Kezdet": "start", "Viselkedés": "label"})) == [
        ("feed", "", 1.5, 8)
    ]


def test_what_is_no_activity(video):
    corpus = read(video, '"","start","end","label"\n"1",0,20,"feed"\n"2",20,40,NA\n')
    assert (corpus.names, "the label NA was read as an empty one" in said(corpus)) == (["feed"], True)
    assert "its label is JSON" in said(read(video, 'start,end,label\n0,20,"{""choices"": [""feed""]}"\n'))
    assert "document type" in said(read(video, EAF.replace("?><", '?><!DOCTYPE a [<!ENTITY b "c">]><')))


def test_an_ods_workbook_is_read_and_other_files_are_named(video):
    cells = (
        "".join(
            f'<table:table-cell office:value-type="string"><text:p>{cell}</text:p></table:table-cell>'
            for cell in row
        )
        for row in (("start", "end", "label"), (2, 9, "feed"))
    )
    sheet = "".join(f"<table:table-row>{row}</table:table-row>" for row in cells)
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as book:
        book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        book.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        book.writestr(
            "content.xml", f'<office:body><table:table table:name="a">{sheet}</table:table></office:body>'
        )
    (video / "labels.numbers").write_text("?")
    corpus = read(video, stream.getvalue(), "labels.ods")
    assert found(corpus) == [("feed", "", 2, 9)]
    assert "These files are not used: labels.numbers." in said(corpus)


def test_the_checks(tmp_path):
    times = np.r_[np.arange(300), 600 + np.arange(300)] / 10
    for name, scale in (("a", 1), ("b", 1), ("c", 9.81)):
        write_recording(tmp_path, name, times, scale, dated=False)
    text = said(read(tmp_path, "recording,start,end,label\na,0,9,eat\na,0,9,eat\nb,35,55,eat\nc,25,65,eat\n"))
    for wanted in (
        "no bag lacks 'eat'",
        "row 3: it repeats labels.csv, row 2",
        "row 4: it covers no samples",
        "c: x, y, z are in m/s², and were converted to g",
    ):
        assert wanted in text
    assert "row 5" not in text


@settings(max_examples=80)
@given(st.sampled_from([*TOOLS.values(), *DIARIES.values(), *WORKOUTS.values()]), st.data())
def test_spoilt_labels_give_problems_and_no_exception(nights, content, data):
    corpus = read(nights, spoil(content.encode(), data))
    assert corpus.labels or check_corpus(corpus)
