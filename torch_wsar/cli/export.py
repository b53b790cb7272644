"""``wsar-export``."""

from pathlib import Path

from torch_wsar.cli.program import arguments_or_help, read_config, short_errors


def main() -> None:
    with short_errors():
        config = read_config("export", arguments_or_help("export"))
        from torch_wsar.api.folder import refuse_earlier  # Here, so that --help need not wait for torch.
        from torch_wsar.api.model import Model
        from torch_wsar.deploy.export import files_of

        path = Path(config["output"]).expanduser()
        if not config["overwrite"]:
            refuse_earlier(path.parent, [file.name for file in files_of(path)])
        whole, stream = Model.load(config["checkpoint"], trust=config["trust"]).export(path, config["lag"])
        print(f"{whole} takes a whole recording, and {stream} a stream.")
