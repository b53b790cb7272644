"""Cluster recordings into exercises, without labels or their number: chapter 9 of Lake's thesis."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from sklearn.metrics import adjusted_mutual_info_score
from torch import Tensor, nn
from torchmetrics import MinMetric

from torch_wsar.data import Corpus, Label, Recording
from torch_wsar.data.signals.windows import mirror_images
from torch_wsar.fit import GaussianPrior, GibbsSampler, Partition, fit_gibbs
from torch_wsar.fit.periods import middle_laps
from torch_wsar.fit.search import progress_bar
from torch_wsar.fit.sides import SidedSampler
from torch_wsar.lightning.learner import log
from torch_wsar.nn import HMM, GaussianEmissions, cyclic_topology, flat_topology
from torch_wsar.shipped import shipped_defaults
from torch_wsar.tasks.core.hosting import on_host
from torch_wsar.tasks.core.predictions import Prediction
from torch_wsar.tasks.core.schema import Schema
from torch_wsar.tasks.core.scoring import MetricUpdate, mean_of
from torch_wsar.tasks.core.task import Task
from torch_wsar.tasks.sets.classic import complete_rows, whole_recording

_DEFAULT = shipped_defaults("model/cluster")
# In nats for each recording. Any mirror gains a little, since some exercises resemble the images of others.
_CLEAR_GAIN = 1.0


class ClusterTask(Task):
    """A Dirichlet-process or Pitman-Yor mixture of HMMs. Labels, if there are any, only score it.

    Args:
        seconds: Of each recording's middle that is used.
        laps: So many repetitions of that are kept, resampled to one frame for each state, so that
            neither tempo nor rest tells recordings apart. None keeps it as it is.
        advance: The prior chance of moving on round the cycle. Near 1, every recording has to go round.
        rectify: Use each channel's size without its sign, which depends on the side the device is on.
        mirror: The channels that change sign on the other wrist. Each recording's side is then
            inferred with its cluster. None tries a mirror across each axis, and keeps one that clearly helps.
        cyclic: Whether each cluster's HMM is a cycle, or flat.
        stiffness: The mean Dirichlet weight of a transition. A weak one lets a recording stay in one
            state throughout, so that one cluster's states can hold several exercises.
        runs: Independent chains. The most probable is kept, and ``ami`` is the mean over all.
        prior, partition: The fields of :class:`GaussianPrior` and :class:`Partition`. The prior's
            ``weight`` sets how fine the clusters are: at 1, each person's version gets its own.
    """

    kinds = ("unlabelled", "sets")
    stepwise = conditions = False
    unsupervised = True

    def __init__(
        self,
        schema: Schema,
        seconds: float = _DEFAULT["seconds"],
        states: int = _DEFAULT["states"],
        rectify: bool = _DEFAULT["rectify"],
        cyclic: bool = _DEFAULT["cyclic"],
        stiffness: float = _DEFAULT["stiffness"],
        runs: int = _DEFAULT["runs"],
        rounds: int = _DEFAULT["rounds"],
        sweeps: int = _DEFAULT["sweeps"],
        prior: Any = None,
        partition: Any = None,
        laps: int | None = _DEFAULT["laps"],
        advance: float = _DEFAULT["advance"],
        mirror: Sequence[str] | None = _DEFAULT["mirror"],
        **base: Any,
    ) -> None:
        super().__init__(schema, **base)
        self.rows = max(1, round(seconds * schema.rate))
        self.runs = runs
        self.rounds = rounds
        self.sweeps = sweeps
        if not 0 < advance < 1:
            raise ValueError(f"model.advance must be between 0 and 1, not {advance}.")
        self.laps, self.topology = laps, flat_topology(states, stiffness)
        if cyclic:
            self.topology = cyclic_topology(states, 2 * stiffness * (1 - advance), 2 * stiffness * advance)
        if isinstance(mirror, str) or not set(mirror or ()) <= set(schema.channels):
            raise ValueError(f"model.mirror is {mirror!r}, but must list some of {schema.channels}.")
        self.rectify, self.mirror = rectify, [] if rectify else mirror
        self.prior = GaussianPrior(len(schema.channels), **prior or _DEFAULT["prior"])
        self.partition = Partition(**partition or _DEFAULT["partition"])
        sizes = schema.settings.get("sizes", [])
        self.models = nn.ModuleList(
            HMM(GaussianEmissions(states, len(schema.channels), self.prior.covariance), self.topology)
            for _ in sizes
        )

    def _excerpt(self, recording: Recording) -> Tensor:
        x = complete_rows(recording, self.schema)
        x = x[max(0, (len(x) - self.rows) // 2) :][: self.rows]
        if self.laps:
            laps = middle_laps(x.numpy(), self.schema.rate, self.laps, len(self.topology.initial))
            x = torch.from_numpy(laps).float()
        if self.rectify:  # Then brought back to about zero mean and unit spread.
            x = 2 * ((x - self._zero()).abs() - 0.8)
        return x

    def _zero(self) -> Tensor:
        """Where each channel's zero lies once it is standardised."""
        return -torch.tensor(self.schema.mean) / torch.tensor(self.schema.std)

    def _image(self, x: Tensor, mirror: Sequence[str]) -> Tensor:
        turned = torch.tensor([channel in mirror for channel in self.schema.channels])
        return torch.where(turned, 2 * self._zero() - x, x)

    def _sample(self, sequences: list[Tensor], mirror: Sequence[str], run: int, shown: bool) -> GibbsSampler:
        model, seed = (self.topology, self.prior, self.partition), self.optimisation.seed * self.runs + run
        if not mirror:
            return fit_gibbs(
                sequences, *model, rounds=self.rounds, sweeps=self.sweeps, seed=seed, progress=shown
            )
        sampler = SidedSampler(sequences, [self._image(x, mirror) for x in sequences], *model, seed)
        with progress_bar(self.rounds + self.sweeps, shown) as bar:
            sampler.settle(self.rounds, self.sweeps, True, bar)
        return sampler

    def _first_run(self, sequences: list[Tensor], shown: bool) -> tuple[list[str], GibbsSampler]:
        """The mirror to use, and the first run with it."""
        if self.mirror is not None:
            return list(self.mirror), self._sample(sequences, self.mirror, 0, shown)
        plain, mirrors = self._sample(sequences, [], 0, shown), mirror_images(self.schema.channels)
        if not mirrors:
            return [], plain
        trials = [(mirror, self._sample(sequences, mirror, 0, shown)) for mirror in mirrors]
        mirror, best = max(trials, key=lambda trial: trial[1].log_joint())
        if best.log_joint() - plain.log_joint() < _CLEAR_GAIN * len(sequences):
            return [], plain
        log.info("Some recordings look like mirror images of others, with %s turned over.", ", ".join(mirror))
        return mirror, best

    def fit_directly(self, corpus: Corpus, progress: bool) -> None:
        sequences = [self._excerpt(recording) for recording in corpus.recordings.values()]
        mirror, first = self._first_run(sequences, progress)
        samplers = [first, *(self._sample(sequences, mirror, run, progress) for run in range(1, self.runs))]
        best = max(samplers, key=lambda sampler: sampler.log_joint())
        self.models = nn.ModuleList(best.models())
        self.schema.labels = [f"cluster {i + 1}" for i in range(len(self.models))]
        self.schema.settings = {
            "sizes": best.clusters.bincount().tolist(),
            "runs": [sampler.clusters.tolist() for sampler in samplers],
            "mirror": mirror,
        }

    @on_host
    def predict(self, recording: Recording, labels: Sequence[Label] = ()) -> Prediction:
        settings, sides = self.schema.settings, [self._excerpt(recording)]
        if mirror := settings.get("mirror", self.mirror):
            sides.append(self._image(sides[0], mirror))
        fits = torch.stack([model(torch.stack(sides)).logsumexp(0) for model in self.models])
        fits += torch.tensor(settings["sizes"]).log()
        return whole_recording(recording, self.schema.labels, fits.softmax(0).numpy())

    @on_host
    def evidence(self, corpus: Corpus, predictions: Sequence[Prediction]) -> Iterator[MetricUpdate]:
        for clusters in self.schema.settings["runs"]:
            yield mean_of("clusters", max(clusters) + 1)
            if corpus.labels:
                ami = adjusted_mutual_info_score(
                    [labels[0].names[0] for labels in corpus.labels_of.values()], clusters
                )
                yield from (mean_of("ami", ami), MetricUpdate("ami_worst", MinMetric, (np.array(ami),)))
