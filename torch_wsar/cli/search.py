"""``wsar-search``: let Optuna choose settings by the validation loss of the training groups."""

import sys
from pathlib import Path
from typing import Any

from torch_wsar.api.configs import keys_in
from torch_wsar.cli.program import arguments_or_help, read_config, short_errors
from torch_wsar.cli.sweeps import claim_sweep, note_settings, summarise


def _suggest(trial: Any, key: str, space: dict[str, Any]) -> Any:
    if "choices" in space:
        return trial.suggest_categorical(key, space["choices"])
    whole = isinstance(space["low"], int) and isinstance(space["high"], int)
    return (trial.suggest_int if whole else trial.suggest_float)(
        key, space["low"], space["high"], log=space.get("log", False)
    )


def _spaces(node: dict[str, Any], prefix: str = "") -> dict[str, dict[str, Any]]:
    if "choices" in node or {"low", "high"} <= set(node):
        return {prefix[:-1]: node}
    if not all(isinstance(own, dict | None) for own in node.values()):
        raise ValueError(f"search.space.{prefix[:-1]} needs low and high, or choices.")
    return {
        path: space
        for key, own in node.items()
        if own
        for path, space in _spaces(own, f"{prefix}{key}.").items()
    }


def main() -> None:
    with short_errors():
        config = read_config("search", arguments_or_help("search"))
        import optuna

        from torch_wsar.cli.run import train

        folder, search = Path(config["output"]).expanduser(), config["search"]
        claim_sweep(folder, config["overwrite"], resume=False)
        study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=config["seed"]))
        for number in range(search["trials"]):
            trial = study.ask()
            chosen = {
                key: str(_suggest(trial, key, space)) for key, space in _spaces(search["space"]).items()
            }
            own = read_config("search", [*sys.argv[1:], *(f"{key}={value}" for key, value in chosen.items())])
            own["trainer"]["validation"] = own["trainer"]["validation"] or search["validation"]
            metrics = train(own, folder / str(number), keys_in(sys.argv[1:]))
            if "validation_loss" not in metrics:
                raise ValueError(
                    "This model has no validation loss to search by. Use tune.grid with wsar-train."
                )
            study.tell(trial, metrics["validation_loss"])
            note_settings(folder / str(number), chosen)
        summarise(folder, config["overwrite"])
        print(
            "The lowest validation loss is with",
            *(f"{key}={value}" for key, value in study.best_params.items()),
        )
