import base64
import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.browser import chromium, point
from tests.report.test_report import NAMES, prediction
from torch_wsar.report.outline import Pyramid
from torch_wsar.report.page import notebook_viewer
from torch_wsar.report.reports import write_prediction_report
from torch_wsar.report.viewer import viewer_data
from torch_wsar.tasks.core.predictions import tabulate

TIMES = np.delete(np.arange(400_000), np.s_[100_000:150_000]) / 100
VALUES = np.random.default_rng(0).random((len(TIMES), 2), np.float32)
VALUES[77_777, 1] = 9
PYRAMID = Pyramid(TIMES, VALUES, 0.01, np.array([[0.0, 0], [10, 10]]))


def unpacked(packed, side="high"):
    codes = (
        np.frombuffer(base64.b64decode(packed.get(side, packed["high"])), "<u2")
        .reshape(-1, packed["count"])
        .T
    )
    (low, high), rows = np.array(packed["limits"]).T, np.arange(packed["count"])
    times = np.array(packed["times"]) if "times" in packed else packed["start"] + packed["step"] * rows
    return times, np.where(codes == 65535, np.nan, low + (high - low) * codes / 65534)


@given(st.floats(-1, 3.5), st.floats(0.1, 0.9))
def test_a_spike_of_one_sample_shows_at_every_zoom(power, share):
    start, end = 777.77 - share * 10**power, 777.77 + (1 - share) * 10**power
    times, highs = unpacked(PYRAMID.between(0, start, end, 200, slice(None)))
    assert len(times) < 1000
    assert np.nanmax(highs[:, 1]) == pytest.approx(9, abs=1e-3)
    assert times[np.nanargmax(highs[:, 1])] == pytest.approx(777.77, abs=1.3 * 10**power / 200)
    assert np.nanmax(highs[:, 0]) < 1.001


def test_a_close_view_has_the_samples_themselves_and_no_view_fills_a_gap():
    times, values = unpacked(PYRAMID.between(0, 999.9, 1000.2, 500, slice(0, 1)))
    assert values[:-2, 0] == pytest.approx(VALUES[99_989:100_000, 0], abs=2e-4)
    assert np.isnan(values[-2, 0])
    times, values = unpacked(PYRAMID.between(0, 0, 3900, 390, slice(0, 1)), "low")
    assert times[np.isnan(values[:, 0])][[0, -1]] == pytest.approx([1000, 1490], abs=10)


def test_every_recording_fits_and_a_short_one_is_whole():
    (short,), (long,) = prediction(50, 0.1), prediction(20_000, 0.1)
    many = [replace(long, recording=long.recording.renamed(str(i))) for i in range(30)]
    data = viewer_data([*many[:-1], short, replace(many[-1], novelty=2)], size=1_000_000)
    assert 500_000 < len(json.dumps(data, separators=(",", ":"), default=float)) < 1_010_000
    assert [one["name"] for one in data["recordings"]] == ["29", *map(str, range(29)), short.recording.name]
    assert unpacked(data["recordings"][-1]["signal"])[1] == pytest.approx(short.recording.values, abs=1e-3)


@pytest.mark.slow
def test_a_report_and_a_notebook_zoom_offline_and_names_stay_text(tmp_path):
    (first,), (second,) = prediction(100, 0.1), prediction(3000, 0.1)
    values = second.recording.values.copy()
    values[500:1000] = values[2000:2500] = np.nan
    second.recording = replace(
        second.recording, name="</script>", values=values, unworn=[second.times[[2000, 2500]].tolist()]
    )
    write_prediction_report(tmp_path / "report.html", [first, second], tabulate([first, second]))
    with chromium() as context:
        page = context.new_page()
        page.goto((tmp_path / "report.html").as_uri())
        page.get_by_role("button", name="</script>").click()
        page.wait_for_selector(".names >> text=not worn")
        assert page.locator(".names >> text=no data").count() == 1
        assert page.locator(".legend span").all_inner_texts() == NAMES
        assert page.inner_text(".where") == "5 min from 2023-11-15 07:13:20"
        page.mouse.move(*point(page, 150))
        page.mouse.wheel(0, -3000)
        page.wait_for_function("() => viewer.span < 1 && Math.abs(viewer.view[0] - 150) < 1")
        page = context.new_page()
        page.set_content(notebook_viewer(viewer_data([first])))
        page.frame_locator("iframe").locator(".gutter >> text=<b>x").wait_for()
