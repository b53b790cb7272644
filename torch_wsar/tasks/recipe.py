"""A kind of model, as plain parts: measure, build, data set, fit, score."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from torch_wsar.data import Corpus, Problem
from torch_wsar.options.networks import NetworkOptions
from torch_wsar.options.run import TrainerOptions
from torch_wsar.tasks.core.curves import Curves
from torch_wsar.tasks.core.examples import Examples
from torch_wsar.tasks.core.framing import Framing, MakeNetwork, make_encoder
from torch_wsar.tasks.core.predictions import Prediction
from torch_wsar.tasks.core.schema import Schema
from torch_wsar.tasks.scoring.pooling import MetricUpdate
from torch_wsar.tasks.training.trainer import Training


@dataclass(frozen=True)
class Setup:
    """All that settings may follow from, besides the model's own options."""

    corpus: Corpus  #: Without its truth, unless supervision is full.
    schema: Schema
    supervision: str
    trainer: TrainerOptions
    make_network: MakeNetwork
    #: The fields of the framing that first weights decide.
    fixed: Mapping[str, Any] = field(default_factory=dict)
    earlier: Any = (
        None  #: The settings of the model that training goes on from, if it has the same activities.
    )

    def framing(
        self, options: NetworkOptions, frame_rate: float, usual: Mapping[str, float] = {}, **fields: Any
    ) -> Framing:
        """``frame_rate`` and the ``usual`` augmentation stand where the options leave them open."""
        augment: dict[str, Any] = {
            key: usual.get(key, 0.0) if value is None else value
            for key, value in asdict(options.augment).items()
        }
        if not set(augment["mirror"]) <= set(self.schema.channels):
            raise ValueError(
                f"model.augment.mirror is {augment['mirror']}, but the channels are {self.schema.channels}."
            )
        fields |= self.fixed
        if options.frame_rate or "stride" not in fields:
            fields["stride"] = max(1, round(self.schema.rate / (options.frame_rate or frame_rate)))
            fields.pop("grouped", None)
        fields.setdefault("grouped", fields["stride"] if options.front_end == "frames" else 1)
        framing = Framing(
            options.front_end, context=options.context, window=options.window, augment=augment, **fields
        )
        stride = framing.grouped * make_encoder(framing, len(self.schema.channels), self.make_network)[2]
        pooled = max(1, framing.stride // stride)
        return replace(framing, pooled=pooled, stride=stride * pooled)


@dataclass(frozen=True)
class Recipe:
    layouts: tuple[str, ...]  #: Of the labels that it learns from.
    settings: type  #: A dataclass of plain values, which a checkpoint stores.
    #: From settings and a schema to a predictor. One with a ``dataset`` also takes a ``MakeNetwork``, and
    #: the options of its Lightning module.
    build: Callable[..., Any]
    fit: Callable[[Any, Corpus, Training], None] = lambda predictor, *given: predictor.fit(*given)
    #: Compares a predictor's predictions, made without labels, with a test corpus.
    score: Callable[[Any, Corpus, Sequence[Prediction]], Iterable[MetricUpdate]] = lambda *_: ()
    measure: Callable[[Any, Setup], Any] = lambda options, _: options  #: From options to settings.
    dataset: Callable[[Any, Schema, Corpus, str], Examples] | None = None  #: The last is the supervision.
    curves: Callable[[Any], list[Curves]] = lambda _: []  #: Plots of what a predictor has learned.

    #: What stands in for null among the keys of ``encoder`` and ``trainer``.
    usual: Callable[[Corpus], Mapping[str, Any]] = lambda _: {}
    #: From options, each of these: the whole corpus in the form that it splits and learns from;
    adapt: Callable[[Any, Corpus], Corpus] = lambda _, corpus: corpus
    problems: Callable[[Any, Corpus], list[Problem]] = lambda *_: []  #: what is wrong with the labels;
    #: and, given the supervision too, the options that have no effect, each with words that say when.
    ignored: Callable[[Any, Corpus, str], Mapping[str, str]] = lambda *_: {}

    uses_unlabelled: bool = False  #: Whether recordings with no labels can take part.
    unsupervised: bool = False  #: Whether it can be scored on the recordings that it saw.
    #: Whether each label is one window, classified alone. Only then can labels be shuffled into folds.
    independent_labels: bool = False
