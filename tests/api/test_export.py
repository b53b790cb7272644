"""ONNX graphs, run in a process that has neither torch nor this library."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import torch_wsar as wsar
from tests.api.test_front_door import QUICK, arrays_of
from tests.cli.test_commands import command
from torch_wsar.api.configs import CONFIGS

pytest.importorskip("onnxscript")
EXAMPLE = Path(__file__).parents[2] / "examples" / "onnx_stream.py"
ELSEWHERE = f"""
import json, runpy, sys
sys.modules.update(dict.fromkeys(["torch", "torch_wsar", "onnx"]))
import numpy as np, onnxruntime
x, whole = np.load("x.npy"), onnxruntime.InferenceSession("model.onnx")
follow = runpy.run_path({str(EXAMPLE)!r})["follow"]
found = [whole.run(None, {{"samples": x[None, :rows]}})[0][0] for rows in (len(x), 7, 333)]
np.savez("found", *found, np.concatenate(list(follow("model.stream.onnx", x))))
print(json.dumps(whole.get_modelmeta().custom_metadata_map))
"""


def check_elsewhere(model, root, folder, lag):
    x = arrays_of(root)["day0"][:1501].astype(np.float32)
    x[401:470], x[900:930, 2] = np.nan, np.nan
    np.save(folder / "x.npy", x)
    about = json.loads(subprocess.check_output([sys.executable, "-c", ELSEWHERE], cwd=folder))
    assert [json.loads(about[key]) for key in ("labels", "channels", "rate")] == [
        model.labels,
        model.channels,
        20,
    ]
    *whole, streamed = np.load(folder / "found.npz").values()
    for found, rows in zip(whole, (len(x), 7, 333), strict=True):
        np.testing.assert_allclose(
            found, model.predict(x[:rows], rate=20).predictions["recording"].probabilities, atol=1e-3
        )
    stream = model.stream(lag)
    np.testing.assert_allclose(streamed, np.concatenate([stream.push(x), stream.finish()]), atol=1e-3)
    assert np.nanmax(whole[0]) - np.nanmin(whole[0]) > 0.3
    assert str(Path(wsar.__file__).parent).encode() not in (folder / "model.onnx").read_bytes()


@pytest.mark.slow
def test_the_command(trained, roots, tmp_path):
    arguments = f"checkpoint={trained('bags')[0]}", f"output={tmp_path / 'model.onnx'}", "lag=4"
    assert command("export", *arguments) == 0
    check_elsewhere(wsar.load(trained("bags")[0]), roots["bags"], tmp_path, 4)
    assert "already holds model.onnx" in command("export", *arguments)
    assert "Only a timeline" in command(
        "export", f"checkpoint={trained('sets')[0]}", f"output={tmp_path / 'a.onnx'}"
    )


ENCODERS = [
    pytest.param([f"encoder={path.stem}"], marks=[pytest.mark.exhaustive] * path.stem.startswith("conv_"))
    for path in sorted((CONFIGS / "encoder").iterdir())
    if path.stem != "auto"
]
OTHERS = [
    [
        "encoder=conv",
        "+encoder.causal=true",
        "model.exclusive=false",
        "model.open_ends=false",
        "model.context=5",
    ],
    ["model.front_end=samples", "model.background=0"],
    ["model.max_rate=20", "model.frame_rate=1"],
]


@pytest.mark.slow
@pytest.mark.parametrize("options", ENCODERS + OTHERS, ids=" ".join)
def test_every_encoder(options, roots, tmp_path):
    model, lag = (
        wsar.train(roots["bags"], None, *options, trainer=QUICK, folds=0),
        0 if options in OTHERS[1:] else 10,
    )
    model.export(tmp_path / "model.onnx", lag)
    check_elsewhere(model, roots["bags"], tmp_path, lag)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["format_3/timeline", "format_9/epochs"])
def test_earlier_formats(name, tmp_path):
    assert all(
        file.exists()
        for file in wsar.load(EXAMPLE.parents[1] / f"tests/fixtures/{name}.ckpt").export(tmp_path / "m.onnx")
    )


class Moody(torch.nn.Linear):
    def forward(self, x):
        return super().forward(x) if x.sum() > 0 else -super().forward(x)


class TwoFaced(torch.nn.Linear):
    def forward(self, x):
        return super().forward(-x if torch.onnx.is_in_onnx_export() else x)


@pytest.mark.slow
@pytest.mark.parametrize(("encoder", "reason"), [(Moody, ""), (TwoFaced, "does not answer as it does")])
def test_a_graph_that_would_be_wrong_is_not_written(encoder, reason, roots, tmp_path):
    model = wsar.train(roots["bags"], encoder=lambda inputs: encoder(inputs, 8), trainer=QUICK, folds=0)
    with pytest.raises(ValueError, match=f"{encoder.__name__}, cannot be exported: .*{reason}"):
        model.export(tmp_path / "model.onnx")
    assert not list(tmp_path.iterdir())
