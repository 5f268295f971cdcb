"""The findings of a method that learns, and so can start from any simulations of its model."""

from abc import abstractmethod
from dataclasses import dataclass, replace

from hpc_rare.core import Diagnostic, State
from hpc_rare.core.diagnostic import as_text, from_text
from hpc_rare.evidence.simulations import Simulations
from hpc_rare.methods.base.findings import EXISTING, Findings

INHERITED = "inherited"
"""The task that holds all the simulations of an earlier release's plan."""


def inherited_task(table: Simulations, **more: object) -> dict[str, State]:
    """The task that hands these simulations on. The calls of the fine model count as its own."""
    state = table.state() | {"calls": int((~table.coarse).sum())} | more
    return {INHERITED: state} if len(table) else {}


@dataclass
class ReusingFindings(Findings):
    """Any task that holds simulations serves it, whichever method or release made that task."""

    @abstractmethod
    def is_own_task(self, name: str) -> bool:
        """Whether today's plan of this method gives a task such a name."""

    @abstractmethod
    def own_simulations(self) -> Simulations:
        """Those that it has taken in from its own tasks, each with its purpose."""

    def other_tasks(self) -> list[str]:
        return sorted(name for name in self.tasks if not self.is_own_task(name))

    def other_calls(self) -> int:
        """The calls of this run that were made before today's plan of this method began."""
        return sum(self.tasks[name].calls for name in self.other_tasks())

    def table_of(self, names: list[str]) -> Simulations:
        """The simulations of these tasks, without their named outputs, which may be large."""
        tables = (replace(table, named={}) for table in self.tables_of(names))
        return Simulations.empty(self.space.dimension).joined(*tables)

    def tables_of(self, names: list[str]) -> list[Simulations]:
        """The whole table of each of these tasks that is finished and holds one."""
        states = (state for state in map(self.state, names) if {"points", "outputs"} <= set(state))
        return list(map(Simulations.from_state, states))

    def given_tables(self) -> list[Simulations]:
        """The rows of `given`, in their order, with their named outputs."""
        names = sorted(self.other_tasks(), key=lambda name: not name.startswith(EXISTING))
        return [t[~t.coarse] if t.coarse.any() else t for t in self.tables_of(names)]

    def data(self) -> Simulations:
        """The simulations from elsewhere: the job's `data`, or a study's earlier questions."""
        return self.table_of([name for name in self.other_tasks() if name.startswith(EXISTING)])

    def earlier(self) -> Simulations:
        """The simulations behind `other_calls`, with any inherited ones of a coarse model."""
        return self.table_of([n for n in self.other_tasks() if not n.startswith(EXISTING)])

    def given(self) -> Simulations:
        """All the simulations of the job's own model that the method starts from."""
        table = self.data().joined(self.earlier())
        return table[~table.coarse]

    def has_data_of_another_model(self) -> bool:
        return any(self.state(name).get("other_model") for name in self.other_tasks())

    def simulations(self) -> Simulations:
        return self.given().joined(self.own_simulations())

    def paid_for(self) -> Simulations:
        """The simulations of this run, and not those of its data."""
        return self.own_simulations().joined(self.earlier())

    def inherited_doubts(self) -> list[Diagnostic]:
        return from_text(self.state(INHERITED).get("diagnostics", "[]"))

    def inherit(self, journal: Simulations) -> dict[str, State]:
        table = self.paid_for().joined(journal).distinct().with_named(journal)
        return inherited_task(table, method=self.keys.name, **self.handed_on())

    def handed_on(self) -> State:
        """What a later plan gets besides the simulations."""
        return {"diagnostics": as_text(self.doubts())}
