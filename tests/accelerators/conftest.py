"""These tests run on CUDA and MPS where there is one, and on an emulated device in a process of its own."""

import os

import pytest
import torch

from tests.accelerators import emulated

EMULATING = bool(os.environ.get(emulated.SWITCH))
if EMULATING:
    emulated.install()


@pytest.fixture(params=["emulated", "emulated without float64"] if EMULATING else ["cuda", "mps"])
def device(request, monkeypatch):
    if EMULATING:
        monkeypatch.setattr(emulated, "HAS_FLOAT64", request.param == "emulated")
        return torch.device(emulated.NAME, 0)
    if not getattr(torch, request.param).is_available():
        pytest.skip(f"there is no {request.param} device")
    monkeypatch.setattr(torch.backends.cudnn, "allow_tf32", False)
    return torch.device(request.param, 0)
