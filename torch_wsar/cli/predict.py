"""``wsar-predict``."""

from pathlib import Path

from torch_wsar.cli.program import arguments_or_help, read_config, short_errors
from torch_wsar.cli.resuming import resumable


def main() -> None:
    with short_errors():
        config = read_config("predict", arguments_or_help("predict"))
        from torch_wsar.api.prediction import predict  # Here, so that --help need not wait for torch.
        from torch_wsar.data.parallel import in_parallel

        folder = Path(config["output"]).expanduser()
        with resumable(folder), in_parallel(config["jobs"], config["backend"]):
            predict(config, folder)
