"""`auto` runs the plan of the method that it has chosen, and chooses again after a first design."""

from collections.abc import Mapping

from hpc_rare.core import Progress
from hpc_rare.methods.active_learning.answer import simulations_name
from hpc_rare.methods.active_learning.kriging import BMP
from hpc_rare.methods.auto.answer import AutoFindings
from hpc_rare.methods.auto.choice import are_steps, choose
from hpc_rare.methods.auto.keys import AutoTable
from hpc_rare.methods.base.plan import Forecast, Method, Plan, Stages
from hpc_rare.methods.importance.plan import IMPORTANCE
from hpc_rare.methods.multifidelity.plan import MULTIFIDELITY
from hpc_rare.methods.multifidelity.record import objection
from hpc_rare.methods.steered.plan import STEERED
from hpc_rare.methods.walks.plan import WALKS
from hpc_rare.report.page import Page

CHOICES = {
    "steered": STEERED,
    "bmp": BMP,
    "importance": IMPORTANCE,
    "walks": WALKS,
    "multifidelity": MULTIFIDELITY,
}


class Auto(Plan):
    findings: AutoFindings

    def stages(self) -> Stages[None]:
        self._choose()
        if self._plan.keys.name == "multifidelity":
            yield from self.follow(self._plan)
            if not objection(self.tasks):
                return
            self._choose()
        yield from self.follow(self._plan, leaves=self._shows_steps)
        if not self._plan.done:
            self._choose()
            yield from self.follow(self._plan)

    def _shows_steps(self, finished: str) -> bool:
        return finished == simulations_name(0) and are_steps(self.tasks)

    def _choose(self) -> None:
        findings = self.findings
        choice = choose(self.keys.options, findings.problem, self.tasks)
        findings.take(choice, {})
        self._plan = CHOICES[choice.keys.name].plan(findings.chosen)

    def progress(self) -> Progress:
        share, text = self._plan.progress()
        return Progress(share, f"by {self._plan.keys.name}, {text}")

    def forecast(self, probability: float) -> Forecast:
        return self._plan.forecast(probability)


def _panels(findings: AutoFindings, page: Page) -> None:
    CHOICES[findings.chosen.keys.name].panels(findings.chosen, page)


def revision(choices: Mapping[str, Method]) -> int:
    """The revision of `auto`, which rises with that of any method that it can choose."""
    return sum(method.revision for method in choices.values())


AUTO = Method(AutoTable, AutoFindings, Auto, _panels, revision(CHOICES))
