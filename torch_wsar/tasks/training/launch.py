"""Which processes train together: those that torchrun or srun started, or ones spawned for each fit.

The config decides whether there are several. Left to itself, Lightning would go by variables that a
lone process often inherits from its job.
"""

import math
import os
import signal
from collections.abc import Callable, Mapping
from datetime import timedelta
from typing import Any, TypeVar

import torch
from pytorch_lightning.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)
from pytorch_lightning.utilities import rank_zero_only
from torch import distributed

Result = TypeVar("Result")
_SPAWNED, _JOINED = "ddp_spawn_find_unused_parameters_true", "ddp_find_unused_parameters_true"
# The others wait while the first process scores a fold, which can take hours.
_PATIENCE = timedelta(days=2)


def _of_the_step(name: str, of_the_job: str, otherwise: str = "1") -> str:
    return os.environ.get(f"SLURM_STEP_{name}") or os.environ.get(f"SLURM_{of_the_job}") or otherwise


class _Srun(SLURMEnvironment):
    """Lightning's goes by the whole job, and refuses ``srun -n 4``. This goes by the step."""

    def __init__(self) -> None:
        self.auto_requeue, self.requeue_signal = False, signal.SIGUSR1
        step = 100 * int(os.environ.get("SLURM_JOB_ID", 0)) + int(os.environ.get("SLURM_STEP_ID", 0))
        os.environ.setdefault("MASTER_PORT", str(15_000 + step % 15_000))
        os.environ.setdefault(
            "MASTER_ADDR", self.resolve_root_node_address(_of_the_step("NODELIST", "NODELIST", "127.0.0.1"))
        )

    def world_size(self) -> int:
        return int(_of_the_step("NUM_TASKS", "NTASKS"))

    def node_rank(self) -> int:
        return int(os.environ.get("SLURM_NODEID", 0))

    def validate_settings(self, num_devices: int, num_nodes: int) -> None:
        pass


class _Spawning(LightningEnvironment):
    """Lightning's would take an inherited ``LOCAL_RANK`` or ``NODE_RANK`` for a launch."""

    def __init__(self, nodes: int) -> None:
        super().__init__()
        self.nodes = nodes

    @property
    def creates_processes_externally(self) -> bool:
        return False

    def node_rank(self) -> int:
        return super().node_rank() if self.nodes > 1 else 0


def _wants_several(options: Mapping[str, Any]) -> bool:
    devices = options.get("devices", 1)
    count = len(devices) if isinstance(devices, list) else devices
    return (
        "ddp" in str(options.get("strategy")).lower()
        or count not in (1, "1", "auto")
        or options.get("num_nodes", 1) > 1
    )


def find_launch(options: Mapping[str, Any]) -> tuple[ClusterEnvironment, int] | None:
    """The launch that a run with these ``trainer.lightning`` options is part of, and its number of nodes."""
    environ = os.environ
    if not _wants_several(options):
        return None
    if {"RANK", "LOCAL_RANK", "WORLD_SIZE", "MASTER_ADDR", "MASTER_PORT"} <= set(environ):
        processes = int(environ["WORLD_SIZE"])
        if processes > 1 or TorchElasticEnvironment.detect():
            return TorchElasticEnvironment(), processes // int(environ.get("LOCAL_WORLD_SIZE", processes))
    # A batch script or an interactive shell is told of the job's tasks too, but is one process.
    is_script = environ.get("ENVIRONMENT") == "BATCH" and "SLURM_STEP_ID" not in environ
    is_shell = (
        SLURMEnvironment.job_name() in ("bash", "interactive") and "SLURM_STEP_NUM_TASKS" not in environ
    )
    if _of_the_step("NUM_TASKS", "NTASKS") == "1" or "SLURM_PROCID" not in environ or is_script or is_shell:
        return None
    return _Srun(), int(_of_the_step("NUM_NODES", "NNODES"))


def join(options: Mapping[str, Any]) -> None:
    """Settle this process's rank, and meet the others if a launcher started several."""
    launch = find_launch(options)
    rank = launch[0].global_rank() if launch else _Spawning(options.get("num_nodes", 1)).node_rank()
    rank_zero_only.rank = rank  # type: ignore[attr-defined]
    if launch and not distributed.is_initialized():
        backend = (
            "cpu:gloo,cuda:nccl" if torch.cuda.is_available() and distributed.is_nccl_available() else "gloo"
        )
        distributed.init_process_group(
            backend, rank=rank, world_size=launch[0].world_size(), timeout=_PATIENCE
        )


def is_first_rank() -> bool:
    return getattr(rank_zero_only, "rank", 0) == 0


def from_first_rank(work: Callable[[], Result]) -> Result:
    """Do it in the first process of a launch. The others wait, and get its result or its error."""
    if not (distributed.is_available() and distributed.is_initialized()):
        return work()
    outcome: list[Any] = [None, None]
    if is_first_rank():
        try:
            outcome[0] = work()
        except (ValueError, OSError) as error:
            outcome[1] = error
    distributed.broadcast_object_list(outcome, device=torch.device("cpu"))
    if outcome[1]:
        raise outcome[1]
    return outcome[0]


def process_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """What a Trainer with these options needs in order to use the right processes: ``plugins``, and more."""
    launch, strategy = find_launch(options), options.get("strategy", "auto")
    plain = isinstance(strategy, str) and (strategy == "auto" or strategy.startswith("ddp"))
    if launch:
        environment, nodes = launch
        devices = max(math.ceil(environment.world_size() / nodes), environment.local_rank() + 1)
        return {"devices": devices, "num_nodes": nodes, "plugins": [environment]} | (
            {"strategy": _JOINED} if plain else {}
        )
    chosen: dict[str, Any] = {"plugins": [_Spawning(options.get("num_nodes", 1))]}
    if plain and (
        _wants_several(options) or (options.get("devices") == "auto" and torch.cuda.device_count() > 1)
    ):
        chosen["strategy"] = strategy if "fork" in strategy else _SPAWNED
    elif isinstance(strategy, Mapping) and strategy["_target_"].endswith("DDPStrategy"):
        # Its own way of starting processes would run the whole command again, for each fit.
        chosen["strategy"] = {"start_method": "spawn", "find_unused_parameters": True, **strategy}
    return chosen
