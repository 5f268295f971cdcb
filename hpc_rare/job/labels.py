"""The words, units and target that go with a job's figures. No computation depends on them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from hpc_rare.core import JobError, probability_of
from hpc_rare.core.spelling import canonical, suggestion
from hpc_rare.formulas.scope import OUTPUT, Scope
from hpc_rare.job.fields import Finite, Table, Text
from hpc_rare.job.file import lower_keys

Line = Annotated[
    str,
    BeforeValidator(lambda text: " ".join(text.split()) if isinstance(text, str) else text),
    Field(max_length=200),
]
Paragraphs = Annotated[str, Field(max_length=10_000)]
Share = Annotated[Finite, Field(gt=0, lt=1)]


class ReportTable(Table):
    """The keys of the [report] table."""

    title: Line = ""
    description: Paragraphs = ""
    target_beta: Annotated[Finite, Field(gt=0, le=37)] | None = None
    target_probability: Share | None = None
    units: dict[Text, Line] = Field(default_factory=dict)


class InputLabels(Table):
    """The keys of an input that are no part of its law."""

    unit: Line = ""
    description: Line = ""
    characteristic: Share | None = None


@dataclass(frozen=True)
class Labels:
    """The attributes are plain data.

    Attributes
    ----------
    target : float or None
        The probability that the event must stay below.
    units, descriptions, characteristics : dict
        By name. A characteristic value is given by the probability below it.
    """

    title: str = ""
    description: str = ""
    target: float | None = None
    units: dict[str, str] = field(default_factory=dict)
    descriptions: dict[str, str] = field(default_factory=dict)
    characteristics: dict[str, float] = field(default_factory=dict)

    def check(self, scope: Scope, quantity: str, outputs: list[str]) -> None:
        """Refuse a label that would never be shown."""
        if self.target is not None and quantity != "probability":
            raise JobError(
                f"report: a target is for a probability, and this job is for a {quantity}"
            )
        known = [*scope.sizes, *scope.outputs, *outputs, OUTPUT]
        for name in (name for name in self.units if canonical(name) not in map(canonical, known)):
            raise JobError(
                f"report.units.{name}: the job has no such name{suggestion(name, known)}"
            )


def without_labels(tables: dict[str, Any]) -> tuple[dict[str, Any], Labels]:
    """A job's tables as they would be with no labels, and those labels."""
    tables = dict(tables)
    report = ReportTable.read("report", tables.pop("report", {}))
    if report.target_beta and report.target_probability:
        raise JobError("report: give target_beta or target_probability, and not both")
    own: dict[str, InputLabels] = {}
    if isinstance(inputs := tables.get("inputs"), Mapping):
        tables["inputs"] = dict(inputs)
        for name, table in ((name, t) for name, t in inputs.items() if isinstance(t, dict)):
            keys = tables["inputs"][name] = lower_keys(table, f"inputs.{name}.")
            given = {key: keys.pop(key) for key in InputLabels.model_fields if key in keys}
            own[name] = InputLabels.read(f"inputs.{name}", given)
    units = {name: each.unit for name, each in own.items() if each.unit}
    for name in (name for name in units if report.units.get(name, units[name]) != units[name]):
        raise JobError(f"report.units.{name}: is not the `unit` that this input has")
    return tables, Labels(
        report.title,
        report.description.strip(),
        probability_of(report.target_beta) if report.target_beta else report.target_probability,
        units | report.units,
        {name: each.description for name, each in own.items() if each.description},
        {name: each.characteristic for name, each in own.items() if each.characteristic},
    )
