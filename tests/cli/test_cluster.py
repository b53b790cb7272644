"""Signals, launchers and inherited variables. Every process is local, and talks over the loopback."""

import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

from tests import examples
from tests.cli.test_commands import command
from tests.tasks.test_training import assert_same_model
from torch_wsar.api.folder import sole_writer
from torch_wsar.lightning import TimelineModule
from torch_wsar.lightning.module import WeakModule
from torch_wsar.tasks import load_task
from torch_wsar.tasks.training.launch import find_launch

pytestmark = pytest.mark.skipif(os.name != "posix", reason="signals and launchers are those of POSIX")
TRAIN = Path(__file__).parents[2] / "train.py"
LOCAL = {"GLOO_SOCKET_IFNAME": "lo", "MASTER_ADDR": "127.0.0.1", "OMP_NUM_THREADS": "1"}
JOB = {"SLURM_JOB_ID": "7", "SLURM_JOB_NAME": "study", "SLURM_NODELIST": "127.0.0.1", "SLURM_NNODES": "1"}
BATCH_SCRIPT = JOB | {"ENVIRONMENT": "BATCH", "SLURM_PROCID": "0", "SLURM_LOCALID": "0"}


@pytest.fixture
def bags(roots, no_report):
    return [*examples.QUICK, "experiment=bags", f"data.root={roots['bags']}", "trainer.steps_per_epoch=4"]


def set_environment(monkeypatch, variables):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


@pytest.mark.parametrize(
    ("model", "stop_at"),
    [
        ([], 2),
        ([], 6),
        ([], 8),
        pytest.param(["model=bags", "trainer.workers=1"], 6, marks=pytest.mark.slow),
        pytest.param(["effort=2"], 14, marks=pytest.mark.slow),
    ],
    ids=["first epoch", "second epoch", "last step of an epoch", "workers", "among the candidates"],
)
def test_sigterm_saves_the_step(bags, tmp_path, monkeypatch, capsys, model, stop_at):
    kind = WeakModule if "model=bags" in model else TimelineModule
    options, step, steps = [*bags, *model, "trainer.epochs=3", "folds=0"], kind.training_step, []
    assert command("train", *options, f"output={tmp_path / 'whole'}") == 0

    def signalled(self, batch, index):
        steps.append(index)
        if len(steps) == stop_at:
            signal.raise_signal(signal.SIGTERM)
        return step(self, batch, index)

    monkeypatch.setattr(kind, "training_step", signalled)
    before, output = signal.getsignal(signal.SIGTERM), f"output={tmp_path / 'stopped'}"
    assert command("train", *options, output) == 143
    assert f"resume=true {output}" in capsys.readouterr().err
    assert (len(steps), signal.getsignal(signal.SIGTERM)) == (stop_at, before)
    assert command("train", *options, output, "resume=true") == 0
    if "effort=2" not in model:  # Candidates begin again.
        assert steps == [0, 1, 2, 3] * 3
    assert_same_model(tmp_path / "whole", tmp_path / "stopped")


@pytest.mark.slow
def test_spawned_processes_in_a_one_task_job_train_together_and_stop_together(bags, tmp_path):
    options = [*bags, "model=bags", "trainer=ddp", "trainer.epochs=10000", f"output={tmp_path}"]
    environment = os.environ | LOCAL | BATCH_SCRIPT | {"SLURM_NTASKS": "1", "SLURM_STEP_ID": "0"}
    # Only processes that have met can finish this step, and each tells how many there are.
    (tmp_path / "counted.py").write_text(
        "import torch, torch_wsar.nn\n"
        "class Encoder(torch_wsar.nn.ConvEncoder):\n"
        "    def forward(self, x, lengths=None):\n"
        "        if torch.distributed.is_initialized():\n"
        "            print('processes:', torch.distributed.get_world_size(), flush=True)\n"
        "        return super().forward(x, lengths)\n"
    )
    environment["PYTHONPATH"] = str(tmp_path)
    with (tmp_path / "log").open("w") as log:
        arguments = [sys.executable, TRAIN, *options, "encoder=conv", "encoder._target_=counted.Encoder"]
        process = subprocess.Popen(arguments, env=environment, stdout=log, stderr=log)
        try:
            deadline = time.monotonic() + 200
            while not list(tmp_path.glob(".wsar/resume/*/last.ckpt")):
                assert process.poll() is None, (tmp_path / "log").read_text()
                assert time.monotonic() < deadline
                time.sleep(0.1)
            process.terminate()
            assert process.wait(100) == 143
        finally:
            process.kill()
    printed = (tmp_path / "log").read_text()
    assert "processes: 2" in printed
    assert "processes: 1" not in printed
    assert printed.count("resume=true") == 1


@pytest.mark.parametrize(
    "variables",
    [BATCH_SCRIPT | {"SLURM_NTASKS": "2"}, {"SLURM_NTASKS": "2"}, {"RANK": "1", "LOCAL_RANK": "1"}],
    ids=["batch script", "tasks alone", "rank"],
)
def test_one_device_ignores_inherited_variables(bags, tmp_path, monkeypatch, variables):
    set_environment(monkeypatch, variables)
    monkeypatch.setattr("pytorch_lightning.utilities.rank_zero_only.rank", int(variables.get("RANK", 0)))
    assert command("train", *bags, "trainer.epochs=1", f"output={tmp_path}") == 0
    assert load_task(tmp_path).history["training_loss"]


@pytest.mark.parametrize(
    ("variables", "place"),
    [
        (BATCH_SCRIPT | {"SLURM_NTASKS": "2"}, None),
        ({"RANK": "1"}, None),
        (BATCH_SCRIPT | {"SLURM_NTASKS": "8", "SLURM_STEP_ID": "0", "SLURM_STEP_NUM_TASKS": "1"}, None),
        (
            JOB
            | {"SLURM_NTASKS": "4", "SLURM_PROCID": "3", "SLURM_LOCALID": "1", "SLURM_NNODES": "2"}
            | {"SLURM_NODELIST": "node[05-06]", "SLURM_STEP_ID": "2"},
            (3, 4, 1, 2, "node05", 15_702),
        ),
    ],
)
def test_only_a_launcher_makes_a_launch(monkeypatch, variables, place):
    for name in ("MASTER_ADDR", "MASTER_PORT", "WORLD_SIZE"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(os, "environ", os.environ | variables)
    found = find_launch({"devices": 2})
    if found:
        cluster, nodes = found
        found = cluster.global_rank(), cluster.world_size(), cluster.local_rank(), nodes
        found += cluster.main_address, cluster.main_port
    assert found == place
    assert find_launch({"devices": 1}) is None


@pytest.mark.slow
@pytest.mark.parametrize("launcher", ["srun", "torchrun"])
def test_launched_processes_match_one(bags, tmp_path, launcher):
    # An odd number of crops would be rounded up for two ranks.
    options = [*bags, "encoder.dropout=0", "trainer.learning_rate=0.002", "trainer.batch_frames=320"]
    options += ["folds=2", "refit=false"]
    one = examples.run(tmp_path / "one", *options)
    arguments, port = [TRAIN, *options, "trainer=ddp"], free_port()
    if launcher == "srun":
        task = os.environ | LOCAL | JOB | {"SLURM_NTASKS": "2", "MASTER_PORT": port}
        starts = [(arguments, task | {"SLURM_PROCID": rank, "SLURM_LOCALID": rank}) for rank in "01"]
    else:
        torchrun = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]
        starts = [([*torchrun, f"--master-port={port}", *arguments], os.environ | LOCAL)]
    processes = [subprocess.Popen([sys.executable, *own], env=env, cwd=tmp_path) for own, env in starts]
    try:
        assert {process.wait(300) for process in processes} == {0}
    finally:
        for process in processes:
            process.kill()
    (folder,) = (tmp_path / "outputs" / "bags").iterdir()
    assert load_task(folder).history["training_loss"][-1] == pytest.approx(one["training_loss"], rel=2e-3)
    assert_same_model(tmp_path / "one", folder, 2e-3)


def test_two_runs_cannot_share_a_folder(bags, tmp_path):
    with sole_writer(tmp_path):
        assert "trainer=ddp" in command("train", *bags, f"output={tmp_path}")
