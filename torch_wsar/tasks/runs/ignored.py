"""Warn of options that the user has set and that the chosen model ignores."""

from collections.abc import Iterator, Mapping
from typing import Any

from torch_wsar.data import Corpus
from torch_wsar.lightning.learner import log
from torch_wsar.shipped import CONFIGS, read_shipped, shipped_defaults
from torch_wsar.tasks.core.neural import NeuralTask
from torch_wsar.tasks.core.task import Task
from torch_wsar.tasks.runs.building import Config, options_of, task_class

_OF_THE_ENCODER = ("encoder_weights", "encoder_learning_rate", "freeze_encoder")
_OF_GRADIENTS = (
    "epochs",
    "steps_per_epoch",
    "learning_rate",
    "structure_learning_rate",
    "weight_decay",
    "clip",
)
_OF_STEPS = ("batch_frames", "validation", "patience", "workers", "worker_start", "tensorboard", "lightning")


def _experiment(config: Config) -> dict[str, Any]:
    name = f"experiment/{config.get('name')}"
    return read_shipped(name) if (CONFIGS / f"{name}.yaml").is_file() else {}


def _picked(experiment: Mapping[str, Any], group: str) -> str | None:
    """The file of this group that the experiment picks, or else that ``train.yaml`` does."""
    for entry in (*experiment.get("defaults", []), *read_shipped("train")["defaults"]):
        for key, choice in entry.items() if isinstance(entry, dict) else ():
            if key.split()[-1].lstrip("/") == group:
                return choice
    return None


def _shipped(config: Config, group: str) -> list[dict[str, Any]]:
    """The shipped configs from which this group's values may have come."""
    experiment = _experiment(config)
    if group == "model":
        models = (shipped_defaults(f"model/{path.stem}") for path in sorted(CONFIGS.glob("model/*.yaml")))
        files = [model for model in models if model["_target_"] == config["model"]["_target_"]]
    else:
        choice = _picked(experiment, group)
        files = [shipped_defaults(f"{group}/{choice}")] if choice else []
    return [*files, experiment.get(group, {})]


def _is_set(config: Config, path: str) -> bool:
    """Whether a key such as ``model.omega``, or a whole group, differs from all that is shipped for it."""
    group, _, key = path.partition(".")
    node, shipped = config.get(group) or {}, _shipped(config, group)
    keys = set(node) & {key} if key else set(node)
    return any(all(one not in file or file[one] != node[one] for file in shipped) for one in keys)


def _ignored(config: Config, corpus: Corpus, kind: type[Task]) -> Iterator[tuple[str, str]]:
    """Each key that has no effect, and when."""
    model, trainer, by_model = options_of(config["model"]), config["trainer"], f"by {kind.__name__}"
    for key, when in kind.ignored(corpus, model, config["supervision"]).items():
        yield f"model.{key}", when
    unused: list[str] = []
    if not issubclass(kind, NeuralTask):
        yield "encoder", by_model
        unused += _OF_THE_ENCODER
    if not kind.stepwise or kind.whole_passes:
        unused += _OF_GRADIENTS
    if not kind.stepwise:
        unused += _OF_STEPS
    if not kind.draws_in_workers:
        unused.append("workers")
    for key in unused:
        yield f"trainer.{key}", by_model
    if "learner" not in model:
        yield "learner", by_model
    if model.get("front_end") == "samples":
        yield "model.frame_rate", "under model.front_end=samples, where the encoder sets it"
    if not trainer["validation"]:
        yield "trainer.patience", "without trainer.validation"
    if not trainer["workers"]:
        yield "trainer.worker_start", "without trainer.workers"
    if trainer.get("freeze_encoder"):
        yield "trainer.encoder_learning_rate", "under trainer.freeze_encoder"


def warn_of_ignored(config: Config, corpus: Corpus) -> None:
    for key, when in dict(_ignored(config, corpus, task_class(config, trust=True))).items():
        if _is_set(config, key):
            log.warning("Warning: %s is set, but is ignored %s.", key, when)
