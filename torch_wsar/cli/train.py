"""``wsar-train``."""

import argparse
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from torch_wsar.api.configs import CONFIGS, keys_in, plain
from torch_wsar.cli.program import arguments_or_help, quote_paths, short_errors
from torch_wsar.cli.resuming import resumable
from torch_wsar.cli.sweeps import note_settings


def _job(config: DictConfig) -> None:
    settings, state = plain(config), HydraConfig.get()
    from torch_wsar.cli.run import train  # Here, so that --help and typing mistakes need not wait for torch.
    from torch_wsar.tasks.training.launch import from_first_rank, is_first_rank, join

    sweeping = state.mode == RunMode.MULTIRUN
    join(settings["trainer"]["lightning"])
    # The default is named for the time, on which processes need not agree.
    output = from_first_rank(lambda: Path(state.sweep.dir if sweeping else settings["output"]).expanduser())
    folder = from_first_rank(lambda: Path(state.runtime.output_dir)) if sweeping else output
    with resumable(output):
        train(settings, folder, keys_in(state.overrides.task))
    if sweeping and is_first_rank():
        note_settings(
            folder, dict(override.lstrip("+~").partition("=")[::2] for override in state.overrides.task)
        )


@contextmanager
def _any_help() -> Iterator[None]:
    """From Python 3.14 argparse wants an argument's help to be text, and one of Hydra 1.3's is not."""
    check = getattr(argparse._ActionsContainer, "_check_help", None)
    if check is None:
        yield
        return

    def check_as_text(parser: argparse.ArgumentParser, action: argparse.Action) -> None:
        if action.help is not None and not isinstance(action.help, str):
            action.help = "Install or uninstall shell completion."
        check(parser, action)

    setattr(argparse._ActionsContainer, "_check_help", check_as_text)  # noqa: B010
    try:
        yield
    finally:
        setattr(argparse._ActionsContainer, "_check_help", check)  # noqa: B010


def main() -> None:
    with short_errors(), _any_help():
        sys.argv[1:] = quote_paths(arguments_or_help("train"))
        hydra.main(str(CONFIGS), "train", version_base="1.3")(_job)()
