"""``wsar-predict``."""

import sys
from pathlib import Path

from torch_wsar.cli.program import claim_output, read_config, short_errors


def main() -> None:
    with short_errors():
        config = read_config("predict", sys.argv[1:])
        from torch_wsar.cli.outputs import TABLE_FILES, show, write_tables
        from torch_wsar.report.reports import write_prediction_report
        from torch_wsar.tasks.core.predictions import tabulate
        from torch_wsar.tasks.runs.checkpoint import load_task
        from torch_wsar.tasks.runs.inference import run_task

        task = load_task(Path(config["checkpoint"]).expanduser(), config["trust"])
        folder = Path(config["output"]).expanduser()
        claim_output(folder, config["overwrite"], (*TABLE_FILES, "report.html"))
        predictions = run_task(task, config["input"], config["labels"], config["workout"], **config["data"])
        tables = tabulate(predictions)
        write_tables(folder, tables)
        write_prediction_report(folder / "report.html", predictions, tables)
        show(tables.segments, 30)
        print(f"Results are in {folder}")
