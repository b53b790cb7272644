"""Bring a checkpoint of format 1 to 9 up to the present one.

Those held a config and some measurements, from which each load worked out the model's arguments. The rules
for that, and what a model was before it had some key, are frozen here, and import nothing of the library.
"""

import math
import re
import statistics
from collections.abc import Callable
from typing import Any

Plain = dict[str, Any]
_KINDS = {
    "Timeline": "timeline",
    "Reports": "reports",
    "Events": "events",
    "FilteredEvents": "events",
    "Bags": "bags",
    "Counting": "counter",
    "Sets": "voting_counter",
    "ARHMM": "arhmm",
    "MiSVM": "mi_svm",
    "MiGraph": "mi_graph",
    "DPMIL": "dpmil",
    "Mixture": "mixture",
    "Segmenting": "rest_cycle_rest",
    "Forest": "forest",
    "Perceptron": "perceptron",
    "Commonest": "commonest",
    "Cluster": "cluster",
    "SensorDiscriminant": "discriminant",
    "SensorEstimator": "mi_wrapper",
    "SensorNetwork": "sensor_attention",
}
_BEFORE: dict[str, Plain] = {
    "timeline": {"clock_offset": None, "tap_error": None, "background": None, "logarithms": True},
    "reports": {
        "clock_offset": 0,
        "boundaries": False,
        "l2": 0.0,
        "decoding": "marginal",
        "picking": "count",
    },
    "events": {"boundaries": False, "l2": 0.0, "decoding": "marginal"},
    "arhmm": {"level": 0.0, "evidence": 1.0, "discriminative_steps": 0, "members": 1},
    "voting_counter": {"context": 0},
    "cluster": {"laps": None, "advance": 0.5, "mirror": []},
    "mi_wrapper": {"context": 0.0},
    "sensor_attention": {"context": 0.0},
}
_READING = "idle nonwear timezone missing rate time_column time_unit date_order decimal encoding columns"


def _frame_rate(kind: str, measured: Plain) -> float:
    if kind not in ("reports", "events"):
        return float(measured["frame_rate"])
    per_event = 16 if kind == "events" else 8
    return float(
        max((per_event if "event" in own["kinds"] else 60) / own["usual"] for own in measured.values())
    )


def _framing(stored: Plain, model: Plain, weak: bool, thinning: Callable[[Plain], int]) -> Plain:
    measured, frames = stored["settings"], model.get("front_end", "frames") == "frames"
    facts = {} if model["kind"] in ("reports", "events") else measured  # Those are by activity.
    amounts: Plain = dict.fromkeys(("rotation", "gain", "stretch", "offset", "noise"), 0.0) | {"mirror": []}
    framing = {
        "front_end": "frames" if frames else "samples",
        "grouped": max(
            1, round(stored["rate"] / (model["frame_rate"] or _frame_rate(model["kind"], measured)))
        )
        if frames
        else 1,
        "context": model["context"],
        "window": None,
        "augment": amounts | {key: value for key, value in (model["augment"] or {}).items() if value},
        "levels": facts.get("levels"),
        "magnitudes": facts.get("magnitudes"),
        "logarithms": facts.get("logarithms") if model.get("logarithms") else None,
        "filter": None,
        "others": [],
    }
    if "filter_channels" in model:
        channels = sorted(map(stored["channels"].index, model["filter_channels"]))
        framing["filter"] = {
            "channels": channels,
            "hidden": model["filter_augmentation"],
            "recall": model["filter_recall"] if weak else None,
        }
    return framing | {"pooled": 1, "stride": framing["grouped"] * thinning(framing)}


def _clock(model: Plain, usual: float, weak: bool) -> Plain | None:
    given = model["clock_offset"]
    guess, fewest = (usual, 6) if given is None else (given, 1)
    clock = {
        "first_guess": guess,
        "drift": model.get("clock_drift", 0),
        "fewest_moments": fewest,
        "far_off": guess > usual,
    }
    return clock if guess and weak else None


def _timeline(model: Plain, measured: Plain, rate: float, step: float, weak: bool) -> Plain:
    durations, noise = measured["durations"], model["noise_scale"] or measured["noise"] or 0.0
    head = {key: model[key] for key in ("stages", "evidence", "open_ends", "background")} | {
        "bout_evidence": 0.0
    }
    head["soft_edges"] = (
        measured.get("soft_edges", False) and rate < 5 and statistics.median(durations) * rate < 25
    )
    if model["evidence"] is None:
        head["evidence"] = (
            min(0.15, 10 * step / measured.get("shortest", min(durations))) if measured["kinds"] else 0.15
        )
        head["bout_evidence"] = measured.get("bout_evidence", 0.0)
    reporter = {key: model[key] for key in ("noise", "learn_bias", "max_offset")}
    return {
        "durations": durations,
        "exclusive": not measured["overlapping"] if model["exclusive"] is None else model["exclusive"],
        "head": head,
        "kinds": measured["kinds"],
        "reporter": reporter | {"scale": noise, "prob": 0.8 if model["miss"] else 1.0},
        "reach": 20 * noise * rate,
        "clock": _clock(model, measured.get("clock", 0.0), weak),
        "tap_error": 0.05 * min(durations) if model["tap_error"] is None else model["tap_error"],
        "blur": model["context"] or 7,
        "likeliest": False,
        "method": {},
        "end_to_end": False,
        "naive_bouts": durations,
    }


def _activity(model: Plain, measured: Plain, step: float) -> Plain:
    events, usual = "event" in measured["kinds"], measured["usual"]
    scale = model["noise_scale"] or max(step, usual * (0.3 if events else 0.1))
    longest = model["longest"] or (3.5 * usual if events else min(1.25 * measured["longest"], 720 * step))
    return {
        "kinds": measured["kinds"],
        "scale": scale,
        "max_offset": model["max_offset"] or scale * (4 if events else 10),
        "longest": max(2, round(longest / step) - events),
        "tolerance": int((model["tolerance"] or 0.4 * usual) / step + 1e-6),
        "peak": max(1, round(0.25 * usual / step)),
    }


def _reports(model: Plain, measured: list[Plain], step: float, weak: bool, calibrated: bool) -> Plain:
    reporter = {key: model[key] for key in ("noise", "learn_bias", "spurious")}
    return {key: model[key] for key in ("durations", "cap", "open_ends", "boundaries", "crop")} | {
        "activities": [_activity(model, own, step) for own in measured],
        "reporter": reporter | {"prob": 0.8 if model["miss"] else 1.0},
        "module": {
            "frame_weight": model.get("frame_weight"),
            "l2": model["l2"],
            "scale": 100 / model["crop"],
        },
        "clock": _clock(model, measured[0].get("clock", 0.0), weak),
        "picking": "joint" if model["decoding"] == "joint" else model["picking"],
        "calibrate": calibrated,
        "exact": None if weak else 1e-3 if model["miss"] else 1.0,
        "fine": model["kind"] == "events",
    }


def _bags(model: Plain, measured: Plain, step: float, calibrated: bool) -> Plain:
    head = (
        {} if model["pooling"] == "attention" else {key: model[key] for key in ("exclusive", "switch_cost")}
    )
    if model["pooling"] == "chain":
        usual = math.log(max(measured["bag_seconds"] / step / 1.5, 2))
        head |= {"rule": model["rule"], "omega": usual if model["omega"] is None else model["omega"]}
    kept = {key: model[key] for key in ("first_omega", "sparsity")}
    return kept | {"attention": model["pooling"] != "chain", "head": head, "calibrate": calibrated}


def _settings(stored: Plain, model: Plain, thinning: Callable[[Plain], int]) -> Plain:
    kind, measured, weak = model["kind"], stored["settings"], stored["config"]["supervision"] == "weak"
    if kind == "cluster":
        mirror = [] if model["rectify"] else measured.get("mirror", model["mirror"])
        return model | {"mirror": mirror, "sizes": measured["sizes"], "found": measured["runs"]}
    if "frame_rate" not in model:
        of_training = ("sensor_dropout", "dropout", "trees", "copies", "augment")
        stretch = {"stretch": measured["bag_seconds"]} if kind == "mi_graph" else {}
        return {key: value for key, value in model.items() if key not in of_training} | stretch
    framing, calibrated = _framing(stored, model, weak, thinning), "slopes" in stored["state_dict"]
    step = framing["stride"] / stored["rate"]
    if kind == "timeline":
        settings = _timeline(model, measured, stored["rate"], step, weak)
    elif kind == "bags":
        settings = _bags(model, measured, step, calibrated)
    elif kind in ("reports", "events"):
        settings = _reports(model, [measured[name] for name in stored["labels"]], step, weak, calibrated)
    else:
        settings = {
            "states": model["states"],
            "workout": model["workout"],
            "workout_from": 2 * measured["longest"],
        }
        if kind == "counter":
            settings |= {
                "use_repetitions": model["use_repetitions"],
                "crop": model["crop"],
                "speeds": [0.87, 1.15],
            }
    return settings | {"framing": framing}


def migrate(stored: Plain, thinning: Callable[[Plain], int]) -> Plain:
    """``thinning`` gives the encoder's inputs for each of its outputs, which were not stored."""
    config, model = stored["config"], dict(stored["config"]["model"])
    name = re.fullmatch(r"torch_wsar\.tasks\.(\w+)Task", target := model.pop("_target_"))
    if not name or name[1] not in _KINDS:
        raise ValueError(f"The checkpoint holds a {target!r}, which is not one of this library's models.")
    model = _BEFORE.get(_KINDS[name[1]], {}) | model | {"kind": _KINDS[name[1]]}
    renamed = {
        "encoder": "module.encoder.network",
        "filter": "module.encoder.filter",
        "head": "module.head",
        "heads": "module.heads",
    }
    state = {
        re.sub(r"^\w+", lambda first: renamed.get(first[0], first[0]), name): value
        for name, value in stored["state_dict"].items()
        if not re.fullmatch(r"hint_counts|(hint|target|belief)_sums", name)
    }
    extra, data = state.pop("_extra_state"), config.get("data", {})
    reading = _READING.split() if data.get("_target_") == "torch_wsar.data.read_dataset" else []
    trainer = {"encoder_learning_rate": None, "freeze_encoder": False} | config["trainer"]
    return stored | {
        "format_version": 10,
        "config": config | {"model": model, "trainer": trainer},
        "settings": _settings(stored, model, thinning),
        "state_dict": state | ({"_extra_state": extra["estimator"]} if "estimator" in extra else {}),
        "history": extra["history"],
        "figures": {"impossible_examples": extra["impossible"]} if extra["impossible"] else {},
        "reading": {key: data[key] for key in reading if data.get(key) is not None},
        **dict.fromkeys(("sizes", "peaks", "seen", "usual", "held_out")),
        "record": {},
    }
