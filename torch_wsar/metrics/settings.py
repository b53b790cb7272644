"""Keep metrics that differ only in a setting apart."""

import torch
from torchmetrics import Metric


def note_setting(metric: Metric, name: str, value: float) -> None:
    """A ``MetricCollection`` merges metrics whose states agree after one update, so a setting is a state."""
    metric.add_state(f"{name}_setting", torch.tensor(float(value)), "max")
