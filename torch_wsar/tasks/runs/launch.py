"""Which processes train together: those that torchrun or srun started, or ones spawned for each fit.

The config decides whether there are several. Left to itself, Lightning would go by variables that a
lone process often inherits from its job.
"""

import math
import os
from collections.abc import Callable, Mapping
from datetime import timedelta
from typing import Any, NamedTuple, TypeVar

import torch
from pytorch_lightning.plugins.environments import LightningEnvironment, SLURMEnvironment
from pytorch_lightning.utilities import rank_zero_only
from torch import distributed

Result = TypeVar("Result")
_SPAWNED, _JOINED = "ddp_spawn_find_unused_parameters_true", "ddp_find_unused_parameters_true"
# The others wait while the first process scores a fold, which can take hours.
_PATIENCE = timedelta(days=2)


class Launch(NamedTuple):
    """This process's place among those that something else started."""

    rank: int
    processes: int
    local_rank: int
    nodes: int
    address: str
    port: int


def _torchrun(environ: Mapping[str, str]) -> Launch | None:
    if not {"RANK", "WORLD_SIZE", "MASTER_ADDR", "MASTER_PORT"} <= set(environ):
        return None
    processes = int(environ["WORLD_SIZE"])
    if processes == 1 and "TORCHELASTIC_RUN_ID" not in environ:
        return None
    nodes = processes // int(environ.get("LOCAL_WORLD_SIZE", processes))
    place = int(environ["RANK"]), processes, int(environ.get("LOCAL_RANK", 0)), nodes
    return Launch(*place, environ["MASTER_ADDR"], int(environ["MASTER_PORT"]))


def _srun(environ: Mapping[str, str]) -> Launch | None:
    """A batch script or an interactive shell is told of the job's tasks too, but is one process."""
    tasks = int(environ.get("SLURM_STEP_NUM_TASKS") or environ.get("SLURM_NTASKS") or 1)
    is_script = environ.get("ENVIRONMENT") == "BATCH" and "SLURM_STEP_ID" not in environ
    is_shell = (
        environ.get("SLURM_JOB_NAME") in ("bash", "interactive") and "SLURM_STEP_NUM_TASKS" not in environ
    )
    if tasks == 1 or "SLURM_PROCID" not in environ or is_script or is_shell:
        return None
    hosts = environ.get("SLURM_STEP_NODELIST") or environ.get("SLURM_NODELIST", "127.0.0.1")
    address = environ.get("MASTER_ADDR") or SLURMEnvironment.resolve_root_node_address(hosts)
    step = 100 * int(environ.get("SLURM_JOB_ID", 0)) + int(environ.get("SLURM_STEP_ID", 0))
    port = int(environ.get("MASTER_PORT") or 15_000 + step % 15_000)
    nodes = int(environ.get("SLURM_STEP_NUM_NODES") or environ.get("SLURM_NNODES") or 1)
    return Launch(
        int(environ["SLURM_PROCID"]), tasks, int(environ.get("SLURM_LOCALID", 0)), nodes, address, port
    )


def _wants_several(options: Mapping[str, Any]) -> bool:
    devices = options.get("devices", 1)
    count = len(devices) if isinstance(devices, list) else devices
    named = str(options.get("strategy")).startswith("ddp")
    return named or count not in (1, "1", "auto") or options.get("num_nodes", 1) > 1


def find_launch(options: Mapping[str, Any]) -> Launch | None:
    """The launch that a run with these ``trainer.lightning`` options is part of."""
    if not _wants_several(options):
        return None
    return _torchrun(os.environ) or _srun(os.environ)


class _Spawning(LightningEnvironment):
    def __init__(self, nodes: int) -> None:
        super().__init__()
        self.nodes = nodes

    @property
    def creates_processes_externally(self) -> bool:
        return False

    def node_rank(self) -> int:
        return super().node_rank() if self.nodes > 1 else 0

    def teardown(self) -> None:
        pass


class _Launched(_Spawning):
    def __init__(self, launch: Launch) -> None:
        super().__init__(launch.nodes)
        self.launch = launch

    @property
    def creates_processes_externally(self) -> bool:
        return True

    @property
    def main_address(self) -> str:
        return self.launch.address

    @property
    def main_port(self) -> int:
        return self.launch.port

    def world_size(self) -> int:
        return self.launch.processes

    def global_rank(self) -> int:
        return self.launch.rank

    def local_rank(self) -> int:
        return self.launch.local_rank

    def node_rank(self) -> int:
        return self.launch.rank * self.nodes // self.launch.processes


def join(options: Mapping[str, Any]) -> None:
    """Settle this process's rank, and meet the others if a launcher started several."""
    launch = find_launch(options)
    rank = launch.rank if launch else _Spawning(options.get("num_nodes", 1)).node_rank()
    rank_zero_only.rank = rank  # type: ignore[attr-defined]
    if launch and not distributed.is_initialized():
        os.environ.update(MASTER_ADDR=launch.address, MASTER_PORT=str(launch.port))
        backend = (
            "cpu:gloo,cuda:nccl" if torch.cuda.is_available() and distributed.is_nccl_available() else "gloo"
        )
        distributed.init_process_group(
            backend, rank=launch.rank, world_size=launch.processes, timeout=_PATIENCE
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
    """What a Trainer with these options needs in order to use the right processes."""
    launch, strategy = find_launch(options), options.get("strategy", "auto")
    plain = isinstance(strategy, str) and (strategy == "auto" or strategy.startswith("ddp"))
    if launch:
        devices = max(math.ceil(launch.processes / launch.nodes), launch.local_rank + 1)
        chosen = {"devices": devices, "num_nodes": launch.nodes, "strategy": _JOINED if plain else strategy}
        return chosen | {"plugins": [_Launched(launch)]}
    chosen = {"plugins": [_Spawning(options.get("num_nodes", 1))]}
    if plain and (
        _wants_several(options) or (options.get("devices") == "auto" and torch.cuda.device_count() > 1)
    ):
        chosen["strategy"] = strategy if "fork" in strategy else _SPAWNED
    return chosen
