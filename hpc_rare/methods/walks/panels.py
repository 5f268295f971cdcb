"""The panels of walks: how the estimate converges, and the counts beside their Poisson law."""

import math
from dataclasses import replace

import numpy as np

from hpc_rare.core import Answer
from hpc_rare.estimators.probability import probabilities
from hpc_rare.estimators.quantile import quantile
from hpc_rare.estimators.tail import Tail
from hpc_rare.methods.walks.answer import WalksFindings
from hpc_rare.report.page import Page
from hpc_rare.report.panels import convergence

_BATCHES_COUNTED = 16
"""More would only slow the histogram down."""


def draw(findings: WalksFindings, page: Page) -> None:
    goal, ready = findings.goal, findings.ready(findings.goal)

    def answer_from(count: int) -> Answer:
        if goal.quantity == "probability":
            return probabilities(ready[:count], replace(goal, thresholds=(goal.sign * goal.level,)))
        if goal.probability is None:
            return findings.mean_of(ready[:count], goal)
        start = quantile(ready[:count], goal.probability, goal.confidence)
        if start and goal.quantity == "mean":
            return findings.mean_of(ready[:count], goal, start)
        return start or Answer()

    # The batches of a truncated mean are cut at random, and a few of them are no estimate.
    calls = [batch.calls for batch in ready if findings.truncation is None]
    convergence(page, calls, answer_from)
    counts(findings, page)


def counts(findings: WalksFindings, page: Page) -> None:
    from scipy.stats import poisson

    if not (begun := findings.batches()) or begun[0].rules.ties != "poisson":
        return
    goal, level = findings.goal, math.nextafter(min(batch.front for batch in begun), -math.inf)
    level = min(level, goal.level) if goal.thresholds else level
    found = np.concatenate([Tail.of(batch).counts(level) for batch in begun[:_BATCHES_COUNTED]])
    if found.any():
        axes = page.panel("Counts", f"draws to pass {goal.sign * level + 0:.4g}", "share")
        edges = np.arange(found.min(), found.max() + 2)
        axes.hist(found, list(edges - 0.5), density=True, alpha=0.6, label="walks")
        axes.plot(edges[:-1], poisson.pmf(edges[:-1], found.mean()), "k.", label="Poisson law")
