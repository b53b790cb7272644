"""Install the project into a new environment outside the checkout, then train and predict with it.

``python tests/installed.py wheel git`` installs every dependency afresh. The test suite borrows
this environment's, which is far quicker.
"""

import os
import subprocess
import sys
import sysconfig
import tempfile
import venv
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[1]


def check(source, folder, borrow=False):
    environment, empty = folder / "environment", folder / "empty"
    venv.create(environment, with_pip=not borrow)
    empty.mkdir()
    python = environment / "bin" / "python"
    variables = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}

    def run(*command):
        return subprocess.run(
            [str(part) for part in command],
            cwd=empty,
            env=variables,
            check=True,
            stdout=subprocess.PIPE,
            text=True,
        ).stdout

    package = f"git+{CHECKOUT.as_uri()}"
    if source == "wheel":
        run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", folder, CHECKOUT)
        (package,) = folder.glob("*.whl")
    run(
        sys.executable,
        "-m",
        "pip",
        "--python",
        python,
        "install",
        "--quiet",
        *(["--no-deps"] if borrow else ["-c", CHECKOUT / "constraints.txt"]),
        package,
    )
    if borrow:
        (next(environment.glob("lib/*/site-packages")) / "borrowed.pth").write_text(
            # The lightning package is no dependency, so it is hidden.
            sysconfig.get_path("purelib") + "\nimport sys; sys.modules['lightning'] = None\n"
        )
    home = Path(run(python, "-c", "import torch_wsar; print(torch_wsar.__path__[0])").strip())
    assert home.is_relative_to(environment.resolve())
    assert (home / "py.typed").exists()
    (folder / "data" / "recordings").mkdir(parents=True)
    recording = folder / "data" / "recordings" / "walk.csv"
    recording.write_bytes((CHECKOUT / "tests" / "fixtures" / "recording.csv").read_bytes())
    (folder / "data" / "labels.csv").write_text("recording,start,end,label\nwalk,0,4,\nwalk,4,12,curl\n")
    run(
        environment / "bin" / "wsar-train",
        "experiment=bags",
        f"data.root={folder / 'data'}",
        "folds=0",
        "trainer.epochs=1",
        "trainer.steps_per_epoch=3",
        "output=run",
    )
    run(
        environment / "bin" / "wsar-predict",
        "checkpoint=run/model.ckpt",
        f"input={recording}",
        "output=answers",
    )
    assert (empty / "answers" / "frames.csv").read_text().startswith("recording,time,curl\n")


if __name__ == "__main__":
    for name in sys.argv[1:]:
        with tempfile.TemporaryDirectory() as scratch:
            check(name, Path(scratch))
        print(f"Installed from {name}: wsar-train and wsar-predict ran.")
