"""The limit states of a system, or the values of a sweep, from the goal's own sample."""

from dataclasses import replace

import numpy as np

from hpc_rare.core import Answer, Code, Diagnostic, Floats
from hpc_rare.evidence import questions
from hpc_rare.evidence.sample import WeightedSample
from hpc_rare.evidence.simulations import Simulations
from hpc_rare.methods.steered.answer import SteeredFindings
from hpc_rare.methods.study.agenda import Question
from hpc_rare.methods.study.record import Questions

_WELL_COVERED = 0.1
"""The goal's own picks serve a part of its event that has at least this share of it."""
_MOST_NOISE = 0.35
"""With a larger error, as a distance, a surrogate may well miss much of an event."""
_MOST_UNAIMED = 0.1
"""Rounds with up to this share of the sample may have passed an event over."""

_POORLY_AIMED = Diagnostic(
    Code.ROUGH,
    "The surrogate has not learnt this event well, so its probability may be much higher. Raise "
    "method.calls, or make it the goal of another run, with this one as its method.data.",
    allowance=1.0,
)
_NOT_REACHED = Diagnostic(
    Code.NOT_REACHED,
    "The sample has not reached this event, which may be very rare or impossible. To look further, "
    "make it the goal of another run, with this one as its method.data.",
)


def side_answers(study: Questions, main: SteeredFindings) -> dict[str, Answer]:
    """The answer to each of the study's side questions, by its name."""
    sides, confidence = study.side_questions(), study.goal.confidence
    if (sample := main.weighted_sample()) is None:
        return dict.fromkeys((side.name for side in sides), Answer(diagnostics=[_NOT_REACHED]))
    tables = main.known_tables()
    known = Simulations.joined(*(replace(table, named={}) for table in tables))
    margins = np.vstack([_margins(study, sides, table) for table in tables])
    rows, whole = sample.rows.rows_in(known), questions.exceedance(sample, 0.0)
    answers, are_aimed = {}, _are_aimed(main, sample, len(study.aimed_sides()))
    for index, (side, column) in enumerate(zip(sides, margins.T, strict=True)):
        own = replace(sample.rows, response=column[rows])
        unexpected = sample.surprises & (own.response > 0)
        own_sample = replace(sample, simulations=own, aims=(), unexpected=unexpected)
        is_part = not np.any((column > 0) & (known.response <= 0))
        is_covered = is_part and questions.exceedance(own_sample, 0.0) >= _WELL_COVERED * whole
        if not (is_covered or (are_aimed[index] if index < len(are_aimed) else are_aimed.all())):
            own_sample = replace(own_sample, diagnostics=(*sample.diagnostics, _POORLY_AIMED))
        answer = questions.probability(own_sample, 0.0, confidence)
        if answer.estimate is None:
            # No bound holds if the model has failed so elsewhere. The sample then lacks that mode.
            bound = 1.0 if np.any(column > 0) else questions.upper_bound(own_sample, confidence)
            answer = Answer(None, (0.0, bound), diagnostics=[_NOT_REACHED])
        # What is against the whole sample is said once, of the goal's own answer.
        answers[side.name] = replace(
            answer, diagnostics=[d for d in answer.diagnostics if d not in sample.diagnostics]
        )
    return answers


def _margins(study: Questions, sides: list[Question], table: Simulations) -> Floats:
    """``(n, len(sides))``. A crash counts for each side as it did for the goal."""
    margins = np.repeat(table.response[:, None], len(sides), axis=1)
    if table.sound.any():
        sound = table if table.sound.all() else table[table.sound]
        found = np.hstack(
            [s.response.along_sweep(sound.inputs, study.named_of(sound)) for s in sides]
        )
        margins[table.sound] = np.where(np.isnan(found), sides[0].response.no_value, found)
    return margins


def _are_aimed(main: SteeredFindings, sample: WeightedSample, count: int) -> np.ndarray:
    """Whether nearly all of the sample has had picks for each side, from a fair surrogate."""
    noises = np.full((len(sample.parts), count), np.inf)
    for row, index in enumerate(main.counted, len(sample.parts) - len(main.counted)):
        if (own := main.chosen(index).side_noises) is not None and len(own) == count:
            noises[row] = own
    return sample.shares @ (noises > _MOST_NOISE) <= _MOST_UNAIMED
