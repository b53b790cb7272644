"""What the commands share: how arguments are read, and how mistakes end."""

import atexit
import gc
import logging
import os
import re
import sys
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hydra.errors import HydraException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torch_wsar.api.configs import LIGHTNING_LOGS, composed, explain, plain

_PATHS = (
    "data.root",
    "data.labels",
    "data.cache",
    "trainer.encoder_weights",
    "output",
    "input",
    "checkpoint",
    "start_from",
    "test_like",
    "labels",
    "groups",
    "checked",
    "spot_checks",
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
        listed = key in ("data.labels", "labels", "checked") and value.startswith("[") and value.endswith("]")
        is_path = key in _PATHS and not (key == "spot_checks" and value.isdecimal())
        if is_path and value not in ("", "null") and value[0] not in "'\"" and not listed:
            parts = value.split(",") if sweeping and key in ("data.root", "data.labels") else [value]
            escaped = (
                re.sub(r"(\\*)('|$)", lambda found: 2 * found[1] + "\\'" * bool(found[2]), part)
                for part in parts
            )
            argument = f"{key}=" + ",".join(f"'{part}'" for part in escaped)
        out.append(argument)
    return out


def refuse_unknown(config: Mapping[str, Any], known: Collection[str]) -> None:
    """Hydra lets ``+key=value`` add any key, which would then do nothing."""
    for key, value in config.items():
        if key not in known:
            while isinstance(value, dict) and value:
                inner, value = next(iter(value.items()))
                key = f"{key}.{inner}"
            raise ValueError(f"{key} is not a key of this command. Its keys are: {', '.join(known)}.")


def arguments_or_help(name: str) -> list[str]:
    if {"-h", "--help"} & set(sys.argv[1:]):
        print((Path(__file__).parent / "help" / f"{name}.txt").read_text(encoding="utf-8"), end="")
        raise SystemExit(0)
    return sys.argv[1:]


def read_config(name: str, arguments: Sequence[str]) -> dict[str, Any]:
    config = plain(composed(name, quote_paths(arguments)))
    if name in (
        "predict",
        "check",
        "export",
        "label",
    ):  # A run checks its own, once a sweep has added to them.
        refuse_unknown(config, list(map(str, composed(name, []))))
    return config


def start_logging() -> None:
    log = logging.getLogger("torch_wsar")
    if not log.handlers:
        log.addHandler(logging.StreamHandler())
        log.setLevel(logging.INFO)
    for name in LIGHTNING_LOGS:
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
        sys.exit(f"Error: {explain(error)}")
