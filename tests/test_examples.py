"""The examples, and every Python block in the manual, run and do what they say."""

import json
import re
import runpy
import shlex
from pathlib import Path

import polars as pl
import pytest

import torch_wsar
from tests.cli.test_commands import command
from tests.examples import QUICK
from tests.label.conftest import mark, opened
from torch_wsar.tasks import predict

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize(
    ("name", "result", "low", "high"),
    [
        ("plain_loop", "accuracy", 0.95, 1),
        ("lightning_module", "accuracy", 0.95, 1),
        ("resnet", "frame_f1", 0.85, 1),
        ("own_label", "frame_f1", 0.85, 1),
        ("streaming", "repetitions", 12, 12),
    ],
)
def test_example(name, result, low, high, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert low <= runpy.run_path(str(ROOT / "examples" / f"{name}.py"))[result] <= high


@pytest.mark.slow
def test_the_notebook_goes_from_real_arrays_to_a_picture(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cells, names = json.loads((ROOT / "examples" / "arrays_to_picture.ipynb").read_text())["cells"], {}
    for *statements, last in (cell["source"] for cell in cells if cell["cell_type"] == "code"):
        exec("".join(statements), names)
        shown = eval(last, names)
        assert "<" in getattr(shown, "_repr_svg_", shown._repr_html_)()
    assert names["model"].metrics["accuracy"] > 0.7 > 4 * names["model"].metrics["accuracy_baseline"]
    assert names["result"].repetitions.height == pytest.approx(20, abs=2)


def test_own_encoder(roots, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    options = [
        "encoder=frame_network",
        "experiment=bags",
        f"data.root={roots['bags']}",
        f"output={tmp_path}",
        *QUICK,
    ]
    assert command("train", "--config-dir", ROOT / "examples" / "configs", *options) == 0
    assert set(predict(tmp_path, roots["bags"], trust=True).segments["label"]) == {"curl", "press"}


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page, "python") and page.stem != "tutorial"],
    ids=lambda page: page.name,
)
def test_python_in_the_manual(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if "tutorial_data.py" in page.read_text():
        runpy.run_path(str(ROOT / "examples" / "tutorial_data.py"), run_name="__main__")
    exec("\n".join(blocks(page, "python")), {"__name__": "manual"})


def tap_as_the_tutorial_says(calls):
    for activity in ("walking", "brushing"):
        calls.rename(new=activity)
    for name, time, activity, _ in pl.read_csv("tutorial/taps/labels.csv", try_parse_dates=True).rows()[::4]:
        seconds = 60 * time.minute + time.second
        calls.edit(name, add=[mark(seconds, seconds, activity), mark(seconds + 20, seconds + 20)])


@pytest.mark.slow
def test_the_tutorial(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = ROOT / "docs" / "tutorial.md"
    runpy.run_path(str(ROOT / "examples" / "tutorial_data.py"), run_name="__main__")
    lines = [
        shlex.split(line)
        for block in blocks(page, "sh")
        for line in block.splitlines()
        if line.startswith("wsar-")
    ]
    assert len(lines) >= 7
    for name, *arguments in lines:
        if name == "wsar-label":
            tap_as_the_tutorial_says(opened(arguments[0].removeprefix("data.root=")))
            continue
        assert command(name.removeprefix("wsar-"), *arguments, *QUICK * (name == "wsar-train")) == 0, (
            arguments
        )
    exec("\n".join(blocks(page, "python")), {})


def test_the_manual_names_every_export():
    text = (ROOT / "docs" / "api.md").read_text()
    for package in (
        "functional",
        "nn",
        "fit",
        "data",
        "data.datasets",
        "estimators",
        "metrics",
        "tasks",
        "lightning",
    ):
        names = __import__(f"torch_wsar.{package}", fromlist=["__all__"]).__all__
        assert [name for name in names if not re.search(rf"`{name}\b", text)] == []
    assert [name for name in torch_wsar.__all__ if f"`{name}" not in text] == []


def test_the_readme_quotes_the_resnet_example():
    (quoted,) = blocks(ROOT / "README.md", "py")
    assert set(quoted.splitlines()) <= set((ROOT / "examples" / "resnet.py").read_text().splitlines())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", one.lower()).replace(" ", "-") for one in headings]
