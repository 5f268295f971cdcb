"""A reason to doubt an answer, in a form that a program can act on.

The sentence is for people, and may be reworded. Code looks only at the other fields.
"""

import json
from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from enum import StrEnum
from typing import Any


class Code(StrEnum):
    """What a diagnostic asks of the user. docs/warnings.md has the remedy for each.

    The values are public and are stored, so a released one keeps its meaning.
    """

    # The run
    UNFINISHED = "unfinished"
    SMALL_BUDGET = "small-budget"
    RESOURCES = "resources"
    FALLBACK = "fallback"
    EARLIER_RELEASE = "earlier-release"
    UNCODED = "uncoded"
    # The estimate
    IMPRECISE = "imprecise"
    ROUGH = "rough"
    EXTRAPOLATED = "extrapolated"
    NOT_REACHED = "not-reached"
    MISSING_MODE = "missing-mode"
    OTHER_QUESTION = "other-question"
    POOR_MIXING = "poor-mixing"
    APPROXIMATION = "approximation"
    UNSUITED_METHOD = "unsuited-method"
    PROPOSAL = "proposal"
    INFEASIBLE = "infeasible"
    # The model
    CRASHES = "crashes"
    UNLEARNT_CRASHES = "unlearnt-crashes"
    FLAT_OUTPUT = "flat-output"
    HEAVY_TAIL = "heavy-tail"
    NOISY_MODEL = "noisy-model"
    RARE_NOISE = "rare-noise"
    MISREAD_OUTPUT = "misread-output"
    OTHER_MODEL = "other-model"
    # The job
    LIKELY_SLIP = "likely-slip"
    POOR_FIT = "poor-fit"
    RARE_VALUE = "rare-value"
    DOUBTFUL_DATA = "doubtful-data"
    # Notes cast no doubt on the answer. A result has each among its details, under this name.
    DATA_NOTE = "data_note"
    MODES_NOTE = "modes_note"
    PILOT_NOTE = "pilot_note"
    SEARCH_NOTE = "search_note"


_NOTES = {Code.DATA_NOTE, Code.MODES_NOTE, Code.PILOT_NOTE, Code.SEARCH_NOTE}

# More simulations may mend these, so a run that has one does not stop at its goal's `cov`.
_UNSETTLED = {
    Code.ROUGH,
    Code.NOT_REACHED,
    Code.MISSING_MODE,
    Code.OTHER_QUESTION,
    Code.UNLEARNT_CRASHES,
    Code.HEAVY_TAIL,
    Code.RARE_NOISE,
}


@dataclass(frozen=True)
class Diagnostic:
    """A warning or a note.

    Attributes
    ----------
    code : Code
    text : str
        The cause and the remedy, in whole sentences.
    question : str
        In a study, the part that it concerns, as in "For buckling". It is empty for the whole.
    allowance : float
        The share of a probability that the sample may lack for this reason. The upper end of
        every interval from that sample is raised by it.
    """

    code: Code
    text: str
    question: str = ""
    allowance: float = 0.0

    @property
    def sentence(self) -> str:
        return f"{self.question}: {self.text}" if self.question else self.text

    @property
    def is_note(self) -> bool:
        return self.code in _NOTES

    @property
    def prevents_stopping(self) -> bool:
        return self.code in _UNSETTLED

    def concerns(self, limit_state: str) -> bool:
        """Whether it is about this limit state, or about the whole study."""
        return not self.question or limit_state in self.question[len("For ") :].split(", ")

    def format(self, *values: Any, **named: Any) -> "Diagnostic":
        """The diagnostic with the gaps in its text filled in."""
        return replace(self, text=self.text.format(*values, **named))

    def about(self, question: str) -> "Diagnostic":
        return replace(self, question=question)

    @classmethod
    def from_plain(cls, stored: dict[str, Any]) -> "Diagnostic":
        """The diagnostic whose fields a checkpoint holds."""
        return replace(cls(**stored), code=Code(stored["code"]))


def allowance_of(diagnostics: Iterable[Diagnostic]) -> float:
    """The largest allowance. They are not added, since one missing region can bring several."""
    return max((each.allowance for each in diagnostics), default=0.0)


def as_text(diagnostics: Iterable[Diagnostic]) -> str:
    """The form in which a task's state holds diagnostics."""
    return json.dumps([asdict(each) for each in diagnostics])


def from_text(text: str) -> list[Diagnostic]:
    return [Diagnostic.from_plain(each) for each in json.loads(text)]
