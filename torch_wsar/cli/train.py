"""``wsar-train``."""

import sys
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from torch_wsar.cli.program import plain, quote_paths, short_errors
from torch_wsar.cli.sweeps import note_settings
from torch_wsar.shipped import CONFIGS


def _job(config: DictConfig) -> None:
    settings, state = plain(config), HydraConfig.get()
    from torch_wsar.cli.run import train  # Here, so that --help and typing mistakes need not wait for torch.

    folder = Path(
        state.runtime.output_dir if state.mode == RunMode.MULTIRUN else settings["output"]
    ).expanduser()
    train(settings, folder)
    if state.mode == RunMode.MULTIRUN:
        note_settings(
            folder, dict(override.lstrip("+~").partition("=")[::2] for override in state.overrides.task)
        )


def main() -> None:
    with short_errors():
        sys.argv[1:] = quote_paths(sys.argv[1:])
        hydra.main(str(CONFIGS), "train", version_base="1.3")(_job)()
