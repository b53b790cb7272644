"""What each part of the timeline's method adds: the suite's mean ``frame_f1`` without it.

``python -m benchmarks.ablation FOLDER [--only "parts"] [--overrides "overrides"]``

A part that serves only some kinds of label is tried on their rows alone, and the core on bags.
"""

import argparse
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import fmean

from benchmarks.suite import AT_ONCE, KINDS, STRETCHES, run

CORE = ("bags",)
#: Each part's override, and the kinds of label that it is tried on.
PARTS = {
    "warm-up": ("model.method={warm_up:0}", CORE),
    "averaging": ("model.method={averaging:false}", CORE),
    "thresholds": ("model.method={threshold:null}", CORE),
    "balance": ("model.method={balance:1}", CORE),
    "augmentation": ("model.augment={rotation:0,gain:0,stretch:0,offset:0}", KINDS),
    "anchor": ("model.method={anchor:0}", KINDS),
    "no background": ("model.method={no_background_nats:0}", KINDS),
    "support": ("model.method={support:0}", ("bags", "reports")),
    "narrowing": ("model.method={narrowing:1}", ("taps",)),
    "rhythm": ("model.method={rhythm:0}", ("log",)),
    "missed bouts": ("model.miss=false", ("bags", "reports")),
    "all but the likelihood": ("model.end_to_end=true", ("bags",)),
}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--only", nargs="*", default=list(PARTS), choices=list(PARTS))
    parser.add_argument("--output", type=Path, default=Path("outputs/ablation"))
    parser.add_argument("--overrides", nargs="*", default=[], help="for wsar-train")
    options = parser.parse_args(arguments)
    print(f"| Without | {' | '.join(KINDS)} | All |\n" + "|---" * (2 + len(KINDS)) + "|")
    whole = {}
    with ThreadPoolExecutor(AT_ONCE) as pool:
        for part in ("nothing", *options.only):
            overrides, kinds = PARTS.get(part, ("", KINDS))
            given = (
                options.data.resolve(),
                options.output / part,
                ["effort=1", *overrides.split(), *options.overrides],
            )
            jobs = {row: pool.submit(run, row, "weak", *given) for row in STRETCHES if row.labels in kinds}
            found = whole | {
                row: (job.result() or {}).get("frame_f1", float("nan")) for row, job in jobs.items()
            }
            whole = whole or found
            groups = [
                [f1 for row, f1 in found.items() if kind in (row.labels, "all")] for kind in (*KINDS, "all")
            ]
            print(f"| {part} | {' | '.join(f'{fmean(own):.3f}' for own in groups)} |", flush=True)


if __name__ == "__main__":
    main()
