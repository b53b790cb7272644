"""A Gibbs sweep against a forward-backward pass, both from the raw frames."""

from collections.abc import Iterator

import torch

from benchmarks.harness import Row, timed
from torch_wsar import nn
from torch_wsar.fit import GaussianPrior, GibbsSampler


def rows() -> Iterator[Row]:
    x = torch.randn(32, 1000, 6)
    sampler = GibbsSampler(list(x), nn.cyclic_topology(10), GaussianPrior(6))
    (model,) = sampler.models()
    for threads in (1, 2):  # A sweep is sequential by nature, so only the pass gains from a second thread.
        torch.set_num_threads(threads)
        sweep, both = timed(sampler.sweep, torch.no_grad()(lambda: model.structure(x).posterior()))
        yield Row(
            f"Gibbs sweep 32×1000×10, {threads} thread(s)",
            sweep,
            sweep / both,
            "× forward-backward",
            at_most=2,
        )
