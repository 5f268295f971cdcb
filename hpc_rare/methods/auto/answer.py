"""The findings of `auto`, which are those of the method that it chose."""

from dataclasses import dataclass, field, replace

from hpc_rare.core import Answer, Code, Diagnostic, Floats, Goal, Ints, State
from hpc_rare.evidence.sample import WeightedSample
from hpc_rare.evidence.simulations import Simulations
from hpc_rare.job.method import MethodTable
from hpc_rare.methods.active_learning.guarded_answer import GuardedFindings
from hpc_rare.methods.active_learning.keys import KrigingTable
from hpc_rare.methods.auto.choice import Choice
from hpc_rare.methods.auto.keys import AutoTable
from hpc_rare.methods.base.findings import Findings
from hpc_rare.methods.base.reuse import INHERITED
from hpc_rare.methods.importance.answer import ImportanceFindings
from hpc_rare.methods.importance.keys import ImportanceTable
from hpc_rare.methods.multifidelity.keys import MultifidelityTable
from hpc_rare.methods.multifidelity.record import (
    MultifidelityFindings,
    coarse_simulations,
    objection,
)
from hpc_rare.methods.steered.answer import SteeredFindings
from hpc_rare.methods.steered.keys import SteeredTable
from hpc_rare.methods.walks.answer import WalksFindings
from hpc_rare.methods.walks.keys import WalksTable

_READERS: dict[str, tuple[type[MethodTable], type[Findings]]] = {
    "steered": (SteeredTable, SteeredFindings),
    "multifidelity": (MultifidelityTable, MultifidelityFindings),
    "bmp": (KrigingTable, GuardedFindings),
    "importance": (ImportanceTable, ImportanceFindings),
    "walks": (WalksTable, WalksFindings),
}


@dataclass
class AutoFindings(Findings):
    """The record holds the choice, so that other rules cannot change a stored run.

    Attributes
    ----------
    chosen_keys, chosen_record : dict
        The keys of the chosen method, and the record of its findings.
    reason, warning : str
        Why it was chosen, and what the user should know of that.
    """

    keys: AutoTable
    chosen_keys: State = field(default_factory=dict)
    chosen_record: State = field(default_factory=dict)
    reason: str = ""
    warning: str = ""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.chosen_keys:
            keys = _READERS[self.chosen_keys["name"]][0](**self.chosen_keys)
            self.take(Choice(keys, self.reason, self.warning), self.chosen_record)
        else:
            self.take(self.keys.first_choice(self.problem), {})

    def take(self, choice: Choice, record: State) -> None:
        """Go on with this choice. Its findings share the run's tasks."""
        given = choice.keys, self.problem, self.seed, self.tasks, self.done
        self._chosen = _READERS[choice.keys.name][1](*given, **record)
        _, self.reason, self.warning = choice

    @property
    def chosen(self) -> Findings:
        self._chosen.done = self.done
        return self._chosen

    def record(self) -> State:
        self.chosen_keys = self._chosen.keys.model_dump(exclude_defaults=True)
        self.chosen_record = self._chosen.record()
        return super().record()

    def inherit(self, journal: Simulations) -> dict[str, State]:
        """The chosen method's, with the coarse model's simulations and why it was given up."""
        tasks = self.chosen.inherit(coarse_simulations(self).joined(journal))
        if INHERITED in tasks and (cause := objection(self.tasks)):
            tasks[INHERITED]["objection"] = cause
        return tasks

    def answer(self, goal: Goal) -> Answer:
        answer = self.chosen.answer(goal)
        if self.warning:
            answer = answer.warned(Diagnostic(Code.FALLBACK, self.warning))
        choice = {"method": self.chosen.keys.name, "chosen_because": self.reason}
        return replace(answer, details=choice | answer.details)

    def simulations(self) -> Simulations:
        return self.chosen.simulations()

    def weighted_sample(self) -> WeightedSample | None:
        """With a coarse model the sample is too narrow to serve any other event."""
        narrow = isinstance(self.chosen, MultifidelityFindings)
        return None if narrow else self.chosen.weighted_sample()

    def doubts(self) -> list[Diagnostic]:
        return self.chosen.doubts()

    def failures(self, level: float) -> tuple[Floats, Floats]:
        return self.chosen.failures(level)

    def families(self, level: float) -> Ints | None:
        return self.chosen.families(level)

    def uses_chains(self, level: float) -> bool:
        return self.chosen.uses_chains(level)

    def failures_doubt(self) -> str:
        return self.chosen.failures_doubt()

    def curve(self) -> dict[str, Floats]:
        return self.chosen.curve()
