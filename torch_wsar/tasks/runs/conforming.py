"""Bring a new recording into the channels, the units and the rate that a model was trained on."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from torch_wsar.data import DataError, Problem, Recording
from torch_wsar.data.signals.units import SUSPECT, Size, Sizes, in_units, sensor_sizes, sensors_of, unit_doubt
from torch_wsar.data.tables.cells import name_key
from torch_wsar.tasks.core.schema import Schema, conform, moments, peaks

# Movement is told by the change over this many seconds. A sensor that shows this many times less of it than
# another is not at rest, but in other units.
_LAG, _TOO_QUIET = 0.25, 15.0


def _trained_sizes(schema: Schema) -> Sizes:
    """A model that did not store them shows them roughly by its means and spreads."""
    if schema.sizes is not None:
        return {tuple(sensor): Size(*size) for sensor, *size in schema.sizes}
    size = dict(zip(schema.channels, np.hypot(schema.mean, schema.std), strict=True))
    return {
        tuple(sensor): Size(float(np.linalg.norm([size[channel] for channel in sensor])), 1.0)
        for sensor in sensors_of(schema.channels)
    }


def _doubts(recording: Recording, schema: Schema, trained: Sizes) -> Iterator[Problem]:
    """A sensor may be far quieter or livelier than was usual in training, but no wearer explains these."""
    sensors = sensors_of(schema.channels)
    alone = [channel for channel in schema.channels if not any(channel in own for own in sensors)]
    lag = min(max(1, round(_LAG * recording.rate)), len(recording.times) - 1)
    changes = moments([recording], lambda one: one.values[lag:] - one.values[:-lag])[1]
    mean, std = moments([recording])
    columns = [np.hypot(mean, std), np.hypot(schema.mean, schema.std), changes, schema.std, schema.mean]
    columns += [peaks(recording), schema.peaks or np.zeros(len(mean))]
    norms = {
        tuple(channels): np.linalg.norm(np.array(columns)[:, recording.columns_of(channels)], axis=1)
        for channels in [*sensors, *[alone] * bool(alone)]
    }
    for sensor, (size, usual, _, spread, level, peak, highest) in norms.items():
        ratio = float(size / usual)
        if ratio == 0:
            yield Problem(recording.name, f"{', '.join(sensor[:6])} hold no signal.")
        elif not 1 / SUSPECT < ratio < SUSPECT and name_key(sensor[0]) not in recording.settled:
            movement = max((own[2] / own[3] for other, own in norms.items() if other != sensor), default=0)
            feels_gravity = schema.sizes and sensor in trained and trained[sensor].gravity(sensor[0])
            too_small = feels_gravity or level > 2 * spread or ratio * _TOO_QUIET < min(movement, 1)
            fatal = peak > 2 * highest if ratio > 1 else too_small
            yield unit_doubt(recording.name, sensor, ratio, "training", bool(fatal))


def as_trained(recording: Recording, schema: Schema) -> Recording:
    """Its notes gain any signs that it is unlike the training data. Units that stay in doubt are refused."""
    recording, trained = recording.select(schema.channels), _trained_sizes(schema)
    recording = in_units(recording, sensor_sizes(recording), trained)
    notes = list(_doubts(recording, schema, trained))
    if fatal := [str(note) for note in notes if note.fatal]:
        raise DataError("\n".join(fatal))
    if recording.rate < 0.8 * schema.rate:
        message = (
            f"it has {recording.rate:.4g} samples a second, and the model was trained on {schema.rate:g}"
        )
        notes.append(Problem(recording.name, f"{message}; fast movement is lost."))
    return replace(conform(recording, schema.channels, schema.rate), notes=[*recording.notes, *notes])
