"""``wsar-check``."""

import sys

from torch_wsar.api.configs import for_layout
from torch_wsar.cli.program import arguments_or_help, read_config, short_errors


def main() -> None:
    with short_errors():
        experiments = [one for one in arguments_or_help("check") if one.startswith("experiment=")]
        config = read_config("check", [one for one in sys.argv[1:] if one not in experiments])
        data = for_layout(config["data"], experiments[-1].partition("=")[2] if experiments else None)
        from hydra.utils import get_method

        from torch_wsar.data import check_corpus, describe_corpus
        from torch_wsar.data.parallel import in_parallel

        with in_parallel(config["jobs"], config["backend"]):
            corpus = get_method(data.pop("_target_"))(**data)
            problems = check_corpus(corpus)
        print(
            describe_corpus(corpus),
            "",
            *(f"{'Error' if problem.fatal else 'Warning'}: {problem}" for problem in problems),
            sep="\n",
        )
        errors = sum(problem.fatal for problem in problems)
        print(f"{errors} errors and {len(problems) - errors} warnings.")
        sys.exit(1 if errors else 0)
