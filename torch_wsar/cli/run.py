"""A training run, and its scores on the terminal."""

import logging
from collections.abc import Collection
from pathlib import Path
from typing import Any

from torch_wsar.api.model import headlines
from torch_wsar.api.outputs import printable, show
from torch_wsar.api.run import run
from torch_wsar.cli.program import start_logging
from torch_wsar.tasks.core.predictions import tabulate
from torch_wsar.tasks.runs.recipes import recipe_of
from torch_wsar.tasks.training.launch import is_first_rank

log = logging.getLogger(__name__)


def train(config: dict[str, Any], folder: Path, given: Collection[str] = ()) -> dict[str, float]:
    start_logging()
    metrics, outcome = run(config, folder, given)
    if not is_first_rank():
        return {}
    if outcome and set(recipe_of(config).layouts) <= {"sets", "unlabelled"}:
        show(tabulate(outcome.predictions, frames=False).segments, 200)
    if outcome:
        print("", *map(printable, outcome.verdict.words), sep="\n")
        for table in (outcome.verdict.activities, outcome.verdict.groups):
            if table.height:
                print()
                show(table, 30)
    print()
    for name, value, trivial in headlines(metrics):
        print(f"{name}: {value:.4g}" + ("" if trivial is None else f" (a trivial guess: {trivial:.4g})"))
    print(f"Results are in {folder}")
    for warning in outcome.warnings if outcome else ():
        log.warning("Warning: %s", warning)
    return metrics
