"""Cluster recordings into exercises, without labels or their number: chapter 9 of Lake's thesis."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace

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
from torch_wsar.nn import HMM, GaussianEmissions, cyclic_topology, flat_topology
from torch_wsar.options.classical import ClusterOptions
from torch_wsar.tasks.core.predictions import Prediction
from torch_wsar.tasks.core.predictor import Predictor
from torch_wsar.tasks.core.schema import Schema
from torch_wsar.tasks.recipe import Recipe
from torch_wsar.tasks.scoring.pooling import MetricUpdate, mean_of
from torch_wsar.tasks.sets.classic import complete_rows, whole_recording
from torch_wsar.tasks.training.trainer import Training

log = logging.getLogger(__name__)
# In nats for each recording. Any mirror gains a little, since some exercises resemble the images of others.
_CLEAR_GAIN = 1.0


@dataclass
class Settings(ClusterOptions):
    sizes: list[int] = field(default_factory=list)  #: Of the clusters, once they are found.
    found: list[list[int]] = field(default_factory=list)  #: In each run, the cluster of each recording.


class Clusters(Predictor):
    """A Dirichlet-process or Pitman-Yor mixture of HMMs. Labels, if there are any, only score it."""

    def __init__(self, settings: Settings, schema: Schema) -> None:
        super().__init__(settings, schema)
        if not set(settings.mirror or ()) <= set(schema.channels):
            raise ValueError(f"model.mirror is {settings.mirror!r}, but must list some of {schema.channels}.")
        states, stiffness, advance = settings.states, settings.stiffness, settings.advance
        self.topology = flat_topology(states, stiffness)
        if settings.cyclic:
            self.topology = cyclic_topology(states, 2 * stiffness * (1 - advance), 2 * stiffness * advance)
        self.prior = GaussianPrior(len(schema.channels), **settings.prior)
        self.models = nn.ModuleList(
            HMM(GaussianEmissions(states, len(schema.channels), self.prior.covariance), self.topology)
            for _ in settings.sizes
        )

    def _excerpt(self, recording: Recording) -> Tensor:
        x, rows = (
            complete_rows(recording, self.schema),
            max(1, round(self.settings.seconds * self.schema.rate)),
        )
        x = x[max(0, (len(x) - rows) // 2) :][:rows]
        if self.settings.laps:
            laps = middle_laps(x.numpy(), self.schema.rate, self.settings.laps, len(self.topology.initial))
            x = torch.from_numpy(laps).float()
        if self.settings.rectify:  # Then brought back to about zero mean and unit spread.
            x = 2 * ((x - self._zero()).abs() - 0.8)
        return x

    def _zero(self) -> Tensor:
        """Where each channel's zero lies once it is standardised."""
        return -torch.tensor(self.schema.mean) / torch.tensor(self.schema.std)

    def _image(self, x: Tensor, mirror: Sequence[str]) -> Tensor:
        turned = torch.tensor([channel in mirror for channel in self.schema.channels])
        return torch.where(turned, 2 * self._zero() - x, x)

    def _sample(self, sequences: list[Tensor], mirror: Sequence[str], seed: int, shown: bool) -> GibbsSampler:
        model = self.topology, self.prior, Partition(**self.settings.partition)
        if not mirror:
            return fit_gibbs(
                sequences,
                *model,
                rounds=self.settings.rounds,
                sweeps=self.settings.sweeps,
                seed=seed,
                progress=shown,
            )
        sampler = SidedSampler(sequences, [self._image(x, mirror) for x in sequences], *model, seed)
        with progress_bar(self.settings.rounds + self.settings.sweeps, shown) as bar:
            sampler.settle(self.settings.rounds, self.settings.sweeps, True, bar)
        return sampler

    def _first_run(self, sequences: list[Tensor], seed: int, shown: bool) -> tuple[list[str], GibbsSampler]:
        """The mirror to use, and the first run with it."""
        if (given := [] if self.settings.rectify else self.settings.mirror) is not None:
            return given, self._sample(sequences, given, seed, shown)
        plain, mirrors = self._sample(sequences, [], seed, shown), mirror_images(self.schema.channels)
        if not mirrors:
            return [], plain
        trials = [(mirror, self._sample(sequences, mirror, seed, shown)) for mirror in mirrors]
        mirror, best = max(trials, key=lambda trial: trial[1].log_joint())
        if best.log_joint() - plain.log_joint() < _CLEAR_GAIN * len(sequences):
            return [], plain
        log.info("Some recordings look like mirror images of others, with %s turned over.", ", ".join(mirror))
        return mirror, best

    def fit(self, corpus: Corpus, training: Training) -> None:
        sequences = [self._excerpt(recording) for recording in corpus.recordings.values()]
        seed, shown = training.seed * self.settings.runs, training.options.progress
        mirror, first = self._first_run(sequences, seed, shown)
        samplers = [
            first,
            *(self._sample(sequences, mirror, seed + run, shown) for run in range(1, self.settings.runs)),
        ]
        best = max(samplers, key=lambda sampler: sampler.log_joint())
        self.models = nn.ModuleList(best.models())
        self.schema.labels = [f"cluster {i + 1}" for i in range(len(self.models))]
        found = [sampler.clusters.tolist() for sampler in samplers]
        self.settings = replace(
            self.settings, sizes=best.clusters.bincount().tolist(), found=found, mirror=mirror
        )

    @torch.no_grad()
    def predict(self, recording: Recording, labels: Sequence[Label] = ()) -> Prediction:
        sides = [self._excerpt(recording)]
        if self.settings.mirror:
            sides.append(self._image(sides[0], self.settings.mirror))
        fits = torch.stack([model(torch.stack(sides)).logsumexp(0) for model in self.models])
        fits += torch.tensor(self.settings.sizes).log()
        return whole_recording(recording, self.schema.labels, fits.softmax(0).numpy())


def _score(predictor: Clusters, corpus: Corpus, predictions: Sequence[Prediction]) -> Iterator[MetricUpdate]:
    for clusters in predictor.settings.found:
        yield mean_of("clusters", max(clusters) + 1)
        if corpus.labels:
            ami = adjusted_mutual_info_score(
                [labels[0].names[0] for labels in corpus.labels_of.values()], clusters
            )
            yield from (mean_of("ami", ami), MetricUpdate("ami_worst", MinMetric, (np.array(ami),)))


CLUSTERS = Recipe(
    ("unlabelled", "sets"),
    Settings,
    Clusters,
    score=_score,
    measure=lambda options, _: Settings(**asdict(options)),
    unsupervised=True,
)
