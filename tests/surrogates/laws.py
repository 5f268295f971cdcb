"""Spaces of inputs, from their tables as a job has them."""

from pathlib import Path

from hpc_rare.job.inputs import read_inputs
from hpc_rare.surrogates.ranking.features import Features

NORMAL = {"distribution": "normal", "mean": 0, "std": 1}
LOGNORMAL = {"distribution": "lognormal", "mean": 1, "cov": 0.3}
COIN = {"distribution": "bernoulli", "p": 0.1}


def space_of(**tables):
    return read_inputs(tables, {}, Path()).space


def features_of(**tables):
    return Features(space_of(**tables))
