import json
import wave

import numpy as np
import polars as pl
import pytest
from playwright.sync_api import expect

import torch_wsar as wsar
from tests.browser import chromium, drag, open_recording, point, press, served, settle, tap, visit
from tests.examples import QUICK, run
from tests.label.conftest import opened

pytestmark = pytest.mark.slow
#: The page's names for the two moves, with their keys.
NAMES = {"curl": ("<img src=x onerror=alert(1)>", "1"), "press": ("$$press$$", "2")}
A_WHILE = 180_000


def saved(root, name="day0"):
    return [
        (one["kind"], round(one["start"]), round(one["end"]), *one["names"])
        for one in opened(root).recording(name)["labels"]
    ]


def add(page, *names):
    for name in names:
        page.fill("#new", name)
        page.press("#new", "Enter")
    settle(page)


def answer(page, truth):
    name, time = page.evaluate("[viewer.recording.name, viewer.asked.time]")
    going = truth.filter(pl.col("start") <= time, pl.col("end") > time, recording=name)["label"]
    press(page, NAMES[going[0]][1] if len(going) else "0")
    return name, time


def test_from_no_labels_to_a_trained_model(unlabelled, roots, tmp_path, no_report):
    truth = pl.read_csv(roots["timeline"] / "truth.csv")
    with chromium() as context:
        with served(unlabelled, *QUICK[:3], "trainer.epochs=4") as address:
            page = visit(context, address)
            add(page, *(name for name, _ in NAMES.values()))
            for name in ("day0", "day1"):
                open_recording(page, name)
                for _, start, end, move in truth.filter(recording=name).head(4).rows():
                    tap(page, (start + end) / 2, NAMES[move][1])
                    tap(page, end + 5, "0")
            page.click("#retrain")
            expect(page.locator("#training")).to_be_visible()
            tap(page, 178, "0")  # Labelling goes on meanwhile.
            expect(page.locator("#rounds td").last).to_contain_text("trivial", timeout=A_WHILE)
            expect(page.locator(".names")).to_contain_text(NAMES["curl"][0])

            press(page, "n")
            asked = {answer(page, truth) for _ in range(5)}
            assert len(asked) == 5
            page.click("#check")
            expect(page.locator("#prompt")).to_contain_text("Spot check")
            settle(page)
            expect(page.locator(".gutter")).not_to_contain_text("Model")
            expect(page.locator(".gutter")).not_to_contain_text("Probability")
            for _ in range(3):
                answer(page, truth)
            press(page, "Escape")

            # The last two bouts of day0 have no tap. One prediction is accepted, and the other is renamed.
            open_recording(page, "day0")
            for (_, start, end, _), key in zip(
                truth.filter(recording="day0").tail(2).rows(), ("Enter", "1"), strict=True
            ):
                page.mouse.click(*point(page, (start + end) / 2, "Model"))
                press(page, key)
            assert [one[3] for one in saved(unlabelled) if one[0] == "exact"] == [NAMES["curl"][0]] * 2
            press(page, "Control+z")
            page.reload()
            page.wait_for_selector("body[data-ready]")
            shown = page.evaluate("viewer.lanes")
        with served(unlabelled) as address:
            page = visit(context, address)
            assert page.evaluate("viewer.lanes") == shown
            assert [lane["title"] for lane in shown] == ["Your labels", "Model"]
            expect(page.locator("#rounds tbody tr")).to_have_count(1)
            press(page, "n")
            assert tuple(page.evaluate("[viewer.recording.name, viewer.asked.time]")) not in asked

    run(tmp_path / "run", "experiment=timeline", f"data.root={unlabelled}", "folds=0", "trainer.epochs=4")
    assert json.loads((tmp_path / "run" / "record.json").read_text())["trained_on"]["labels"] == {
        "taps": 22,
        "exact": 1,
    }
    result = wsar.load(tmp_path / "run").predict(
        unlabelled, checked=unlabelled / "wsar_label" / "spot_checks.csv"
    )
    assert result.accuracy.checks == 3
    found = result.segments.filter(recording="day2")
    for _, start, end, move in truth.filter(recording="day2").rows():
        middle = (start + end) / 2
        assert found.filter(pl.col("start") < middle, pl.col("end") > middle)["label"].to_list() == [
            NAMES[move][0]
        ]


def test_editing_a_second_tab_a_video_and_a_failed_training(unlabelled):
    with wave.open(str(unlabelled / "recordings" / "day0.webm"), "wb") as sound:  # It plays as a video does.
        sound.setparams((1, 1, 8000, 0, "NONE", ""))
        sound.writeframes(bytes(np.full(8000 * 170, 128, np.uint8)))
    with chromium() as context, served(unlabelled, "model.augment.mirror=[nowhere]") as address:
        page, other = visit(context, address), visit(context, address)
        add(page, "curl", "press")
        drag(page, 10, 20)
        press(page, "1")
        drag(page, 15, 25, "Your labels")
        drag(page, 30, 40, "Your labels")
        assert saved(unlabelled) == [("exact", 20, 40, "curl")]
        page.get_by_text("marks a bag").click()
        drag(page, 60, 120)
        press(page, "1", "2", "Escape")
        expect(other.locator("#activities")).to_contain_text("press")
        tap(other, 150, "2")
        page.locator(".rename").first.click()
        press(page, *"lift", "Enter")
        everything = [
            ("tap", 150, 150, "press"),
            ("exact", 20, 40, "lift"),
            ("bag", 60, 120, "lift", "press"),
        ]
        assert saved(unlabelled) == everything
        page.mouse.click(*point(page, 30, "Your labels"))
        press(page, "Delete")
        assert len(saved(unlabelled)) == 2
        press(page, "Control+z", "Control+z")
        assert ("exact", 20, 40, "curl") in saved(unlabelled)

        page.fill("#offset", "5")
        page.press("#offset", "Enter")
        settle(page)
        page.mouse.click(*point(page, 50))
        assert page.evaluate("video.currentTime") == pytest.approx(45, abs=0.5)
        press(page, " ")
        page.wait_for_function("() => viewer.cursor > 51")
        press(page, " ")
        assert page.evaluate("viewer.cursor - video.currentTime") == pytest.approx(5, abs=0.3)

        page.mouse.wheel(0, -3000)
        page.wait_for_function("() => viewer.span < 1 && !viewer.fetching")
        times = page.evaluate("viewer.outlines.signal.times")
        assert np.diff(times) == pytest.approx(0.05)

        page.click("#retrain")
        expect(page.locator("#failure")).to_contain_text("nowhere", timeout=A_WHILE)
        expect(page.locator("#retrain")).to_be_enabled()
        assert len(saved(unlabelled)) == 3
