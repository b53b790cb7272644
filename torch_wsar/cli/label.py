"""``wsar-label``."""

from importlib.util import find_spec

from torch_wsar.api.configs import keys_in
from torch_wsar.cli.program import arguments_or_help, read_config, short_errors

_OF_TRAINING = ("model", "encoder", "trainer", "effort", "candidates")
_HIGHEST_PORT = 65_535


def main() -> None:
    with short_errors():
        arguments = arguments_or_help("label")
        training = [one for one in arguments if keys_in([one])[0].partition(".")[0] in _OF_TRAINING]
        config = read_config("label", [one for one in arguments if one not in training])
        for key, highest in (("port", _HIGHEST_PORT), ("seed", 2**32)):
            if type(config[key]) is not int or not 0 <= config[key] <= highest:
                raise ValueError(f"{key} is {config[key]!r}, but must be a whole number from 0 to {highest}.")
        training = [f"seed={config['seed']}", "effort=1", *training]  # The quickest, unless the user says.
        read_config("train", ["experiment=timeline", "data.root=.", *training])  # A mistake shows now.
        if not find_spec("aiohttp"):
            raise ModuleNotFoundError('wsar-label needs an extra. Install it with pip install ".[label]"')
        from torch_wsar.data.parallel import in_parallel
        from torch_wsar.label.server import serve

        with in_parallel(config["jobs"], config["backend"]):
            serve(config, training)
