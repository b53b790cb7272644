"""End a sweep with one table of its runs."""

import json
import sys
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from torch_wsar.api.configs import plain

_SUMMARY = ("summary.csv", "multirun.yaml", "report.html")
_SETTINGS = ".wsar/settings.json"


def note_settings(folder: Path, settings: dict[str, str]) -> None:
    from torch_wsar.data.tables.writing import write_atomically

    write_atomically(folder / _SETTINGS, json.dumps(settings))


def summarise(folder: Path, overwrite: bool) -> None:
    """Write and print ``summary.csv``, and plot it in ``report.html``."""
    import polars as pl

    from torch_wsar.api.folder import Output
    from torch_wsar.api.outputs import show
    from torch_wsar.data.tables.writing import write_table
    from torch_wsar.report.reports import write_sweep_report

    runs = sorted(
        (path.parents[1] for path in folder.glob(f"*/{_SETTINGS}") if path.parents[1].name.isdecimal()),
        key=lambda path: int(path.name),
    )
    if not runs:
        return
    settings, results = (
        [json.loads((run / name).read_text()) for run in runs] for name in (_SETTINGS, "metrics.json")
    )
    varied = [
        key
        for key in dict.fromkeys(key for own in settings for key in own)
        if len({own.get(key) for own in settings}) > 1
    ]
    metrics = [name for name in dict.fromkeys(name for own in results for name in own) if "/" not in name]
    columns = {"run": [run.name for run in runs]} | {
        key: [own.get(key, "") for own in settings] for key in varied
    }
    table = pl.DataFrame(columns).with_columns(
        pl.Series(name, [own.get(name) for own in results], pl.Float64) for name in metrics
    )
    with Output(folder, overwrite).drafting() as draft:
        write_table(draft / "summary.csv", table)
        plotted = [name for name in metrics if name != "training_loss"]
        write_sweep_report(draft / "report.html", table, varied, plotted)
    show(table, 100)
    print(f"The summary is in {folder}")


def claim_sweep(folder: Path, overwrite: bool, resume: bool) -> None:
    from torch_wsar.api.folder import refuse_earlier

    if not (overwrite or resume):
        refuse_earlier(folder, _SUMMARY)
    for stale in folder.glob(f"*/{_SETTINGS}"):
        stale.unlink()


class Summary(Callback):
    """Hydra calls this around a multirun, in the process that launched it."""

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        from torch_wsar.tasks.training.launch import from_first_rank, join

        join(plain(config.trainer.lightning))
        try:
            from_first_rank(
                lambda: claim_sweep(Path(config.hydra.sweep.dir), config.overwrite, config.resume)
            )
        except OSError as error:  # Hydra would turn any other exception into a warning, and go on.
            sys.exit(f"Error: {error}")

    def on_multirun_end(self, config: DictConfig, **_: Any) -> None:
        from torch_wsar.tasks.training.launch import is_first_rank

        if is_first_rank():
            summarise(Path(config.hydra.sweep.dir), config.overwrite)
