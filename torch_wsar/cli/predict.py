"""``wsar-predict``."""

import sys
from pathlib import Path

from torch_wsar.cli.program import claim_output, read_config, short_errors


def main() -> None:
    with short_errors():
        config = read_config("predict", sys.argv[1:])
        from torch_wsar.cli.outputs import TABLE_FILES, show, write_tables
        from torch_wsar.data.tables.writing import write_table
        from torch_wsar.report.for_tools import chosen_tools, write_for_tool
        from torch_wsar.report.reports import write_prediction_report
        from torch_wsar.tasks.core.predictions import offset_table, tabulate
        from torch_wsar.tasks.core.summary import summary_table
        from torch_wsar.tasks.runs.checkpoint import load_task
        from torch_wsar.tasks.runs.inference import run_task
        from torch_wsar.tasks.timeline.questions import question_table
        from torch_wsar.tasks.timeline.task import TimelineTask

        if not isinstance(config["questions"], int) or config["questions"] < 0:
            raise ValueError(
                f"questions is {config['questions']!r}, but must be a whole number, or 0 for none."
            )
        tools = chosen_tools(config["export"])
        task = load_task(Path(config["checkpoint"]).expanduser(), config["trust"])
        folder = Path(config["output"]).expanduser()
        claim_output(
            folder, config["overwrite"], (*TABLE_FILES, "questions.csv", "summary.csv", "report.html", *tools)
        )
        predictions = run_task(task, config["input"], config["labels"], config["workout"], **config["data"])
        tables = tabulate(predictions)
        offsets = offset_table({prediction.recording.name: prediction.offset for prediction in predictions})
        write_tables(folder, tables, offsets)
        write_table(folder / "summary.csv", summary_table(predictions))
        for tool in tools:
            write_for_tool(folder, tool, predictions)
        if isinstance(task, TimelineTask) and config["questions"]:
            write_table(folder / "questions.csv", question_table(predictions, config["questions"]))
        write_prediction_report(folder / "report.html", predictions, tables)
        show(tables.segments, 30)
        print(f"Results are in {folder}")
