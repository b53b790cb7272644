"""Recordings and their weak labels: reading, checking, resampling, features and simulators."""

from torch_wsar.data.checks import check_corpus, describe_corpus
from torch_wsar.data.corpus import Corpus, Label
from torch_wsar.data.devices.reading import read_recording
from torch_wsar.data.layout import read_dataset
from torch_wsar.data.options import ReadOptions
from torch_wsar.data.problems import DataError, Problem
from torch_wsar.data.recording import Recording, Span
from torch_wsar.data.signals.features import SensorBags, bags_of_sensors, window_statistics
from torch_wsar.data.signals.resampling import resample
from torch_wsar.data.time.clock import Clock

__all__ = [
    "Clock",
    "Corpus",
    "DataError",
    "Label",
    "Problem",
    "ReadOptions",
    "Recording",
    "SensorBags",
    "Span",
    "bags_of_sensors",
    "check_corpus",
    "describe_corpus",
    "read_dataset",
    "read_recording",
    "resample",
    "window_statistics",
]
