import argparse
import importlib
import re
import shutil
import subprocess
import sys
from pathlib import Path

import polars as pl
import pytest
from hydra._internal.utils import get_args_parser
from hydra.core.global_hydra import GlobalHydra
from omegaconf import OmegaConf

from tests import installed
from tests.examples import QUICK
from torch_wsar.api.configs import CONFIGS, composed, flat
from torch_wsar.api.run import check
from torch_wsar.cli.program import read_config
from torch_wsar.tasks import load_task
from torch_wsar.tasks.runs.building import resolve
from torch_wsar.tasks.runs.recipes import recipe_of


def command(name, *arguments):
    """Run a command in this process, and return its exit message or code."""
    before, sys.argv = sys.argv, [name, *map(str, arguments)]
    try:
        importlib.import_module(f"torch_wsar.cli.{name}").main()
    except SystemExit as stop:
        return stop.code
    finally:
        sys.argv = before
        GlobalHydra.instance().clear()
    return 0


@pytest.mark.parametrize("name", [path.stem for path in sorted((CONFIGS / "experiment").iterdir())])
def test_every_experiment_composes(name):
    config = read_config("train", [f"experiment={name}", "data.root=somewhere"])
    assert all(callable(resolve(config[group]["_target_"], True)) for group in ("data", "encoder"))
    check(config)
    assert recipe_of(config).layouts


def test_predict_writes_its_files_once(trained, roots, tmp_path):
    source = shutil.copy(roots["sets"] / "recordings" / "set00.csv", tmp_path / "Zoë's set (1), left.csv")
    arguments = (
        f"checkpoint={trained('sets')[0] / 'model.ckpt'}",
        f"input={source}",
        f"output={tmp_path / 'out [a]'}",
    )
    assert command("predict", *arguments) == 0
    assert {"segments.csv", "frames.csv", "report.html"} <= {
        path.name for path in (tmp_path / "out [a]").iterdir()
    }
    assert "overwrite=true" in command("predict", *arguments)
    assert command("predict", *arguments, "overwrite=true") == 0


def test_argparse_of_python_3_14_accepts_the_help(monkeypatch, capsys):
    """From 3.14, adding an argument looks for a percent sign in its help."""
    container, add = argparse._ActionsContainer, argparse._ActionsContainer.add_argument

    def add_and_check(self, *names, **options):
        action = add(self, *names, **options)
        self._check_help(action)
        return action

    monkeypatch.setattr(container, "_check_help", lambda _, action: "%" in (action.help or ""), raising=False)
    monkeypatch.setattr(container, "add_argument", add_and_check)
    with pytest.raises(TypeError):
        get_args_parser()
    assert command("train", "--cfg", "job") == 0
    assert "supervision: weak" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["train", "predict", "check", "search"])
def test_help_is_a_text_whose_keys_exist(name, capsys):
    assert command(name, "--help") == 0
    text = capsys.readouterr().out
    assert f"usage: wsar-{name} " in text
    keys = flat(OmegaConf.to_container(composed(name, ["data=files"] * (name == "train"))))
    shown = re.findall(r"(?m)^  ([a-z_.]+)=", text)
    assert shown
    assert set(shown) <= {*keys, "experiment"}


def test_a_tilde_is_the_home_folder(roots, tmp_path, monkeypatch, no_report):
    home, elsewhere = tmp_path / "home", tmp_path / "elsewhere"
    shutil.copytree(roots["bags"], home / "study")
    elsewhere.mkdir()
    monkeypatch.chdir(elsewhere)
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(home))
    options = [
        *QUICK,
        "trainer.epochs=1",
        "trainer.steps_per_epoch=1",
        "experiment=bags",
        "data.root=~/study",
    ]
    options += ["data.labels=~/study/labels.csv", "data.cache=~/cache"]
    assert command("train", "-m", *options, "output=~/sweep") == 0
    model = "~/sweep/0/model.ckpt"
    again = f"start_from={model}", f"trainer.encoder_weights={model}", "search.trials=1", "output=~/search"
    assert command("search", *options, *again) == 0
    inputs = "input=~/study/recordings/day0.csv", "labels=~/study/labels.csv", "data.cache=~/cache"
    assert command("predict", f"checkpoint={model}", *inputs, "output=~/answers") == 0
    assert load_task(model).schema.labels == ["curl", "press"]
    assert {path.name for path in home.iterdir()} >= {"sweep", "search", "cache", "answers"}
    assert not list(elsewhere.iterdir())


def test_check(roots, tmp_path, capsys):
    assert command("check", f"data.root={roots['bags']}") == 0
    assert "3 recordings" in capsys.readouterr().out
    root = shutil.copytree(roots["bags"], tmp_path / "data")
    (root / "recordings" / "day1.csv").unlink()
    assert command("check", f"data.root={root}") == 1
    assert "labels.csv, row 14: there is no recording 'day1'" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["train", "experiment=bag"], "Could not find 'experiment/bag'"),
        (["train", "experiment=bags"], "data.root is needed"),
        (["train", "flods=5"], "flods"),
        (["train", "experiment=bags", "data.root=nowhere"], "no such folder"),
        (["train", "experiment=bags", "data.root={sets}"], "experiment=sets"),
        (["train", "experiment=bags", "data.root={bags}", "supervision=strong"], "weak or naive or full"),
        (["train", "experiment=bags", "data.root={bags}", "trainer.epochs=many"], "trainer.epochs"),
        (["train", "+trainer.lightning.max_epoch=1"], "Did you mean max_epochs?"),
        (["train", "experiment=bags", "model.omega=3"], "It belongs to model=bags"),
        (["train", "experiment=bags", "data.root={bags}", "+model.omega=3"], "It belongs to model=bags"),
        (["train", "experiment=reports", "model.cap=2"], "model=events or model=reports"),
        (["train", "experiment=har_mil", "model.width=8"], "successor is model=discriminant"),
        (["train", "model=sets"], "successor is model=counter"),
        (["train", "experiment=timeline", "model.steady=false"], "thresholds"),
        (["train", "experiment=bags", "data.root={bags}", "trainer.lightning.accelerator=abacus"], "abacus"),
        (["train", "jobs=0"], "jobs is 0"),
        (["predict", "checkpoint=nowhere", "input=x"], "no such checkpoint"),
        (["check", "data.root={bags}", "data.timezone=Mars"], "Europe/Berlin"),
    ],
)
def test_a_mistake_ends_with_a_short_message(roots, tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("WSAR_DEBUG", raising=False)
    result = command(*(argument.format(**roots) for argument in arguments))
    assert message in result
    assert len(result) < 700


@pytest.mark.parametrize(
    "engine",
    [
        pytest.param(["hydra/launcher=basic"], marks=pytest.mark.slow),
        pytest.param(["hydra/launcher=joblib", "hydra.launcher.n_jobs=2"], marks=pytest.mark.slow),
        pytest.param(["hydra/launcher=submitit_local"], marks=pytest.mark.slow),
        pytest.param(["trainer=ddp"], marks=[pytest.mark.slow, pytest.mark.exhaustive]),
    ],
    ids=lambda engine: engine[0],
)
def test_a_sweep_ends_with_one_table(roots, tmp_path, engine, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    options = [
        *QUICK[2:],
        "trainer.epochs=1",
        "trainer.steps_per_epoch=2",
        "experiment=bags",
        f"data.root={roots['bags']}",
        "output=sweep",
    ]
    subprocess.run(
        [sys.executable, Path(__file__).parents[2] / "train.py", "-m", "model.stages=1,3", *options, *engine],
        cwd=tmp_path,
        check=True,
    )
    summary = pl.read_csv(tmp_path / "sweep" / "summary.csv")
    assert (summary["model.stages"].to_list(), summary["training_loss"].n_unique()) == ([1, 3], 2)
    assert sorted(path.parent.name for path in tmp_path.rglob("model.ckpt")) == ["0", "1"]
    assert "overwrite=true" in command("train", "-m", "seed=1,2", f"output={tmp_path / 'sweep'}")


@pytest.mark.parametrize("name", [path.stem for path in sorted((CONFIGS / "sweep").iterdir())])
def test_every_ready_sweep_composes(name, tmp_path, monkeypatch):
    runs, experiment = (
        [],
        {"bag": "hapt_majority", "noi": "sleep", "cla": "classify"}.get(name[:3], "har_mil"),
    )
    # Hydra would compose every job twice.
    monkeypatch.setattr("hydra.plugins.sweeper.Sweeper.validate_batch_is_legal", lambda *_: None)
    monkeypatch.setattr(
        "torch_wsar.cli.run.train",
        lambda config, folder, given: (
            runs.append(config) or (folder / "metrics.json").write_text('{"accuracy": 0.5}')
        ),
    )
    assert (
        command(
            "train", f"experiment={experiment}", f"sweep={name}", "data.root=somewhere", f"output={tmp_path}"
        )
        == 0
    )
    assert len({str(config) for config in runs}) == pl.read_csv(tmp_path / "summary.csv").height >= 3


def test_the_slurm_config_composes(capsys):
    assert command("train", "hydra/launcher=slurm", "--cfg", "hydra") == 0
    assert "SlurmLauncher" in capsys.readouterr().out


@pytest.mark.slow
def test_optuna_search(roots, tmp_path):
    options = [
        *QUICK[2:],
        "trainer.epochs=1",
        "trainer.steps_per_epoch=2",
        "experiment=bags",
        f"data.root={roots['bags']}",
    ]
    assert (
        command(
            "search",
            *options,
            "search.trials=2",
            "+search.space.model.stages={choices:[1,4]}",
            f"output={tmp_path}",
        )
        == 0
    )
    summary = pl.read_csv(tmp_path / "summary.csv")
    assert summary["trainer.learning_rate"].n_unique() == summary["validation_loss"].n_unique() == 2


@pytest.mark.slow
def test_the_wheel_works_from_an_empty_folder(tmp_path):
    installed.check("wheel", tmp_path, borrow=True)
