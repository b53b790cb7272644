"""``wsar-predict``."""

import sys
from pathlib import Path

from torch_wsar.cli.program import in_parallel, read_config, short_errors
from torch_wsar.cli.resuming import resumable


def main() -> None:
    with short_errors():
        config = read_config("predict", sys.argv[1:])
        from torch_wsar.cli.prediction import predict  # Here, so that --help need not wait for torch.

        folder = Path(config["output"]).expanduser()
        with resumable(folder), in_parallel(config):
            predict(config, folder)
