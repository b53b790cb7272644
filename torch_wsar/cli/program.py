"""What the commands share: where the configs are, how arguments are read, and how mistakes end."""

import atexit
import gc
import logging
import os
import re
import sys
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from importlib import import_module
from typing import Any

from hydra import compose, initialize_config_dir
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from torch_wsar.shipped import CONFIGS

_PATHS = (
    "data.root",
    "data.labels",
    "data.cache",
    "trainer.encoder_weights",
    "output",
    "input",
    "checkpoint",
    "start_from",
    "labels",
)
# At Python's 700, much of a command's start goes on searching torch's own objects for garbage.
_OBJECTS_BETWEEN_COLLECTIONS = 50_000
_MISTAKES = (ValueError, OSError, MemoryError, HydraException, OmegaConfBaseException, ModuleNotFoundError)

OmegaConf.register_new_resolver("expand_home", lambda path: os.path.expanduser(str(path)), replace=True)


def quote_paths(arguments: Sequence[str]) -> list[str]:
    """Hydra's grammar would stumble on a path with spaces, brackets or accents."""
    sweeping, out = bool({"-m", "--multirun"} & set(arguments)), []
    for argument in arguments:
        key, _, value = argument.partition("=")
        listed = key in ("data.labels", "labels") and value.startswith("[") and value.endswith("]")
        if key in _PATHS and value not in ("", "null") and value[0] not in "'\"" and not listed:
            parts = value.split(",") if sweeping and key in ("data.root", "data.labels") else [value]
            escaped = (
                re.sub(r"(\\*)('|$)", lambda found: 2 * found[1] + "\\'" * bool(found[2]), part)
                for part in parts
            )
            argument = f"{key}=" + ",".join(f"'{part}'" for part in escaped)
        out.append(argument)
    return out


def plain(config: DictConfig) -> dict[str, Any]:
    try:
        container: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    except MissingMandatoryValue as error:
        raise ValueError(f"{error.full_key} is needed: add {error.full_key}=... to the command.") from None
    return dict(container)


def refuse_unknown(config: Mapping[str, Any], known: Collection[str], prefix: str = "") -> None:
    """Hydra lets ``+key=value`` add any key, which would then do nothing."""
    for key, value in config.items():
        if key not in known:
            while isinstance(value, dict) and value:
                inner, value = next(iter(value.items()))
                key = f"{key}.{inner}"
            where = f"Those under {prefix[:-1]}" if prefix else "Its keys"
            raise ValueError(f"{prefix}{key} is not a key of this command. {where} are: {', '.join(known)}.")


def read_config(name: str, arguments: Sequence[str]) -> dict[str, Any]:
    if {"-h", "--help"} & set(arguments):
        print(f"Give any of these as key=value.\n\n{(CONFIGS / f'{name}.yaml').read_text()}")
        raise SystemExit(0)
    with initialize_config_dir(str(CONFIGS), version_base="1.3"):
        config = plain(compose(name, quote_paths(arguments)))
        if name in ("predict", "check"):  # Training's are checked once a sweep has added its own.
            refuse_unknown(config, list(map(str, compose(name))))
    return config


def for_experiment(data: dict[str, Any], experiment: str | None) -> dict[str, Any]:
    """``experiment=bags`` and ``reports`` say what a table of starts and ends holds, unless the user has."""
    if experiment in ("bags", "reports") and "stretches" in data and data["stretches"] is None:
        return data | {"stretches": experiment}
    return data


def start_logging() -> None:
    log = logging.getLogger("torch_wsar")
    if not log.handlers:
        log.addHandler(logging.StreamHandler())
        log.setLevel(logging.INFO)
    # Where both Lightning packages are installed, each one's notices may go to the other's logger.
    for name in ("pytorch_lightning", "lightning_fabric", "lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)


@contextmanager
def short_errors() -> Iterator[None]:
    """End a user's mistake with its message and exit code 1. WSAR_DEBUG=1 shows the traceback."""
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises, where it would print a traceback.
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)  # Python would search them all again on its way out, for two seconds.
    start_logging()
    try:
        yield
    except KeyboardInterrupt:
        sys.exit("Interrupted.")
    except _MISTAKES as error:
        if os.environ.get("WSAR_DEBUG"):
            raise
        lines = str(error).partition("Config search path:")[0].strip().splitlines()
        sys.exit(
            "Error: "
            + "\n".join(line for line in lines if not line.lstrip().startswith(("full_key:", "object_type=")))
        )


@contextmanager
def in_parallel(config: Mapping[str, Any]) -> Iterator[None]:
    """Apply ``jobs`` and ``backend``. At their defaults, a caller's own ``parallel_config`` stands."""
    from joblib import parallel_config

    jobs, backend = config.get("jobs", 1), config.get("backend")
    if isinstance(jobs, bool) or not isinstance(jobs, int) or jobs == 0:
        raise ValueError(f"jobs is {jobs!r}, but must be a number of processes, or -1 for one on each core.")
    with ExitStack() as stack:
        if backend == "dask":  # It joins the scheduler at DASK_SCHEDULER_ADDRESS, or starts a local one.
            stack.enter_context(import_module("distributed").Client())
        if backend or jobs != 1:
            stack.enter_context(parallel_config(backend or "loky", n_jobs=jobs))
        yield
