"""A whole job, validated."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from hpc_rare.core import Diagnostic, Goal, JobError
from hpc_rare.formulas.scope import OUTPUT, Scope
from hpc_rare.inputs.marginals import Marginal
from hpc_rare.inputs.space import Space
from hpc_rare.inputs.variables import Variable
from hpc_rare.job.coarse import Coarse
from hpc_rare.job.dependence import Dependence
from hpc_rare.job.evidence import with_evidence
from hpc_rare.job.fields import LIVE, Table, reported_as, word
from hpc_rare.job.fits import poor_fit
from hpc_rare.job.goal import GoalTable
from hpc_rare.job.inputs import Inputs
from hpc_rare.job.kinds import read_model
from hpc_rare.job.labels import Labels, without_labels
from hpc_rare.job.method import Methods, MethodTable, read_method
from hpc_rare.job.model import ModelTable, PathTable
from hpc_rare.job.optimize import Optimization, OptimizeTable
from hpc_rare.job.problem import Course, Problem
from hpc_rare.job.scope import (
    STUDY_TABLES,
    plain_tables,
    read_constants,
    read_scope,
    read_sweep,
    with_goal,
)
from hpc_rare.job.settings import Settings
from hpc_rare.job.slips import field_slips, slips
from hpc_rare.job.tables import TABLES, RunTable, check_placement, table_of_key
from hpc_rare.models.fingerprint import COARSE
from hpc_rare.models.model import Model
from hpc_rare.models.reference import Reference
from hpc_rare.surrogates.composite.system import MOST_INPUTS

SEGMENTED = "trajectories"
"""The method for a model that has state files."""
_USUAL_FOR_DESIGN = 3000
"""The budget of a design that gives none."""


@dataclass(frozen=True)
class Job:
    """A validated job. Reading one runs none of the user's code."""

    inputs: dict[str, Any]
    dependence: Dependence
    model: ModelTable
    goal_table: GoalTable
    method: MethodTable
    run: RunTable
    problem: Problem
    laws: dict[str, Any]
    """Each input's law in numbers, where `inputs` may have measurements or formulas."""
    coarse: Coarse | None = None
    optimize: OptimizeTable | None = None
    labels: Labels = field(default_factory=Labels)
    """They are kept apart from `tables`, so that no change to them can void a run."""

    @property
    def goal(self) -> Goal:
        return self.problem.goal

    @property
    def space(self) -> Space:
        return self.problem.space

    @property
    def scope(self) -> Scope:
        return self.problem.scope

    @property
    def threshold_may_move(self) -> bool:
        """Whether a run of this job can be extended to a further threshold."""
        # A mean's condition, or where paths end, is part of what the stored states are.
        is_stored = self.goal.quantity == "mean" or isinstance(self.model, PathTable)
        return self.method.goal_may_move and not (is_stored or self.scope.is_study)

    @classmethod
    def read(cls, tables: dict[str, Any], folder: Path, methods: Methods) -> "Job":
        """Validate a job's tables. `folder` is where its relative paths start."""
        check_placement(tables, table_of_key(methods))
        tables, labels = without_labels(tables)
        dependence = Dependence.read("dependence", tables.get("dependence", {}))
        goal_table = GoalTable.read("goal", tables.get("goal", {}))
        optimize = (
            OptimizeTable.read("optimize", tables["optimize"]) if "optimize" in tables else None
        )
        if optimize and optimize.names_limit_states and not goal_table.event:
            any_of_them = " or ".join(map(str, tables.get("limit_states", {}))) or None
            goal_table = goal_table.model_copy(update={"event": any_of_them})
        has_coarse = isinstance(model := tables.get("model"), dict) and "coarse" in model
        keys = tables.get("method", {})
        keys = _for_noise(keys, tables.get("model"))
        if optimize and isinstance(keys, dict):
            keys = {"name": "auto", "calls": _USUAL_FOR_DESIGN} | keys
        method = read_method(keys, methods, has_coarse)
        if optimize and method.name != "auto":
            raise JobError(f'optimize: `{method.name}` would ignore it; set method.name = "auto"')
        formulas = {"formula", "event"} & goal_table.model_fields_set or tables.get("limit_states")
        model = read_model(tables.get("model", {}), method.needs_model and not formulas)
        coarse = Coarse.read(tables.get("model", {}))
        run = RunTable.read("run", tables.get("run", {}))
        goal, folder = goal_table.build(), folder.resolve()
        if goal.given is not None and not method.takes_given:
            raise JobError(f"goal.given: `{method.name}` would ignore it; it is for walks")
        if goal_table.has_evidence and not method.takes_evidence:
            key = "given" if goal_table.condition else "observed"
            raise JobError(f"goal.{key}: `{method.name}` cannot use it; `auto` and `walks` can")
        if goal.quantity == "mean" and model.on_failure != "stop":
            raise JobError("model.on_failure: a mean needs an output at every point")
        if isinstance(model, PathTable):
            if tables.get("inputs") or dependence != Dependence():
                raise JobError("inputs: a random path has none; its noise is drawn for it")
            if (
                formulas
                or goal_table.has_evidence
                or optimize
                or any(map(tables.get, STUDY_TABLES))
            ):
                raise JobError("model.step: a random path takes no constants, formulas or sweep")
            problem = model.problem(goal, folder)
            inputs = Inputs(problem.space)
        else:
            noise = model.randomness
            variables = optimize.read_variables() if optimize else ()
            design = {variable.name: variable.middle for variable in variables}
            for name, values in read_sweep(tables).items():
                variables += (Variable(name, min(values), max(values), tuple(sorted(values))),)
            given = tables.get("inputs"), read_constants(tables), dependence, folder, noise
            inputs = (settings := Settings(variables, *given)).usual
            space = inputs.space
            if inputs.fields and dependence.log_density is not None:
                raise JobError("dependence.log_density: cannot go with a random field")
            scope = Scope(space.columns, fields=settings.fields(), in_laws=frozenset(inputs.used))
            hidden = tuple(c.name for c in space.columns if c.name in noise.names)
            scope = replace(scope, is_stochastic=noise.is_stochastic, hidden=hidden)
            scope, outputs = (
                read_scope(scope, tables, design),
                model.output_sizes(method.needs_model),
            )
            texts = goal_table.formula_and_event()
            from_data = outputs == {} and getattr(method, "data", None)
            if from_data and with_goal(scope, tables, *texts, None).outputs:
                raise JobError("model: is missing. To use method.data alone, set calls = 0.")
            scope = with_goal(scope, tables, *texts, outputs)
            scope = with_evidence(scope, goal_table, outputs)
            problem = replace(dependence.problem(goal, space, folder), names=scope)
            problem = _with_settings(problem, settings, optimize)
            if goal_table.observed and problem.own_kernel is not None:
                raise JobError(f"goal.observed: cannot be used with {problem.because}")
            _check_study(scope, method, outputs)
            if noise.is_stochastic:
                problem = _with_noise(problem, model, method)
            if scope.is_study and goal.given is not None:
                raise JobError(
                    "goal.given: a number goes with a threshold, and not with an event or a sweep. "
                    'Give a formula, as in "output > 3".'
                )
        if coarse is not None:
            coarse.check_outputs(problem.scope.outputs)
            problem = replace(problem, coarse_cost=coarse.cost)
        problem = replace(
            problem, on_failure=model.on_failure, by_arrival=run.schedule == "arrival"
        )
        method.settled(problem)  # Only for its checks: a resumed run may settle it otherwise.
        own = inputs.tables, dependence, model, goal_table, method, run
        labels.check(problem.scope, goal.quantity, [*(getattr(model, "outputs", None) or ())])
        return cls(*own, problem, inputs.laws, coarse, optimize, labels)

    def at(self, setting: Mapping[str, float]) -> "Job":
        """The job whose inputs have their laws for this design, or this value of its sweep."""
        if (settings := self.problem.settings) is None or not setting:
            return self
        return replace(
            self, problem=self.problem.at(setting), laws=settings.inputs_at(setting).laws
        )

    def build_model(self, out: Path | None) -> tuple[Model, dict[str, str]]:
        """The model, and a digest of each file that the answer depends on.

        The user's kernel or density is loaded too, so that a bad one is refused at once.
        """
        model, digests = self.model.build(self.problem, out)
        problem, calls = self.problem, getattr(self.method, "calls", None)
        if calls and self.method.is_expensive(problem):
            model = replace(model, calls=calls)
        if self.coarse is not None:
            coarse, further = self.coarse.build(problem, out)
            model, digests = replace(model, coarse=coarse), digests | further
        for function in (*self.dependence.code(problem.folder), *self.method.code(problem)):
            function.function()
            digests |= function.digest()
        return model, digests

    def live_digests(self) -> dict[str, str]:
        """The present digests of the functions that were handed to the Python API."""
        digests = _live_digests(self.dependence, self.model, self.method)
        if self.coarse is not None:
            digests |= {COARSE + name: d for name, d in _live_digests(self.coarse.table).items()}
        return digests

    def cautions(self) -> list[Diagnostic]:
        """Warnings that follow from the job alone."""
        poor = [each for name, fit in self.fits().items() for each in poor_fit(name, *fit)]
        return [
            *slips(self.laws),
            *field_slips(self.scope.fields),
            *poor,
            *self.method.cautions(self.problem),
        ]

    def fits(self) -> dict[str, tuple[dict[str, Any], Marginal, list[float]]]:
        """The law, its map and the measurements of each fitted input."""
        marginals = dict(zip(self.laws, self.space.marginals, strict=False))
        marginals |= {name: field.marginal for name, field in self.scope.fields.items()}
        fitted = {name: table["fit"] for name, table in self.inputs.items() if "fit" in table}
        return {name: (self.laws[name], marginals[name], fitted[name]) for name in fitted}

    def grain(self, model: Model) -> str:
        """`run.grain`, with "auto" made "evaluation" if the model is known to be expensive."""
        expensive = self.method.is_expensive(self.problem) or not model.simulator.in_process
        if self.run.grain == "auto" and expensive:
            return "evaluation"
        return self.run.grain

    def tables(self) -> dict[str, Any]:
        """The job as plain data, which `read` takes back."""
        tables = self.inputs, self.dependence, self.model, self.goal_table, self.method, self.run
        named = dict(zip(TABLES, tables, strict=True)) | plain_tables(self.scope)
        named |= {"optimize": self.optimize} if self.optimize else {}
        return json.loads(json.dumps(named, default=_plain))


def _live_digests(*tables: Table) -> dict[str, str]:
    functions = [value for table in tables for _, value in table if isinstance(value, Reference)]
    return {name: digest for function in functions for name, digest in function.digest().items()}


def _for_noise(keys: Any, model: Any) -> Any:
    """The [method] table of a model with a seed or with state files, whose default differs."""
    if not (isinstance(keys, dict) and isinstance(model, dict)) or "step" in model:
        return keys
    if "state" in model and word(keys.get("name", "auto")) in ("auto", "walks"):
        return keys | {"name": SEGMENTED}
    is_stochastic = str(model.get("stochastic")).strip().lower() == "true"
    return {"name": "auto"} | keys if is_stochastic else keys


def _with_noise(problem: Problem, model: ModelTable, method: MethodTable) -> Problem:
    if problem.own_kernel is not None or problem.optimization or model.coarse is not None:
        cause = problem.because or ("model.coarse" if model.coarse is not None else "[optimize]")
        raise JobError(f"model.stochastic: cannot be used with {cause}")
    if model.randomness.has_segments:
        if method.name != SEGMENTED:
            raise JobError(f"method.name: `{method.name}` cannot follow trajectories; leave it out")
        lower = getattr(model, "absorbed_below", None)
        ends = getattr(model, "horizon", None), -math.inf if lower is None else lower
        return replace(problem, course=Course(*ends))
    if not method.takes_noise:
        raise JobError(
            f"method.name: a model's own random numbers would mislead `{method.name}`. Use "
            '"auto", or "monte-carlo".'
        )
    return problem


def _with_settings(problem: Problem, settings: Settings, table: OptimizeTable | None) -> Problem:
    if not settings.variables:
        return problem
    if problem.own_kernel is not None and (table or settings.change_laws):
        subject = "optimize" if table else "sweep"
        raise JobError(f"{subject}: cannot be used with {problem.because}")
    for variable in settings.variables * settings.change_laws:
        for end in variable.low, variable.high:
            usual = {each.name: each.middle for each in settings.variables}
            with reported_as(f"with {variable.name} = {end:g}", JobError):
                settings.inputs_at(usual | {variable.name: end})
    if table is None:
        return replace(problem, settings=settings)
    optimization = Optimization.read(table, problem.scope, problem.goal)
    if settings.joint()[0].dimension > MOST_INPUTS:
        raise JobError(f"optimize: takes at most {MOST_INPUTS:,} input values")
    if not (optimization.room(optimization.spread_designs()) >= 0).all(axis=1).any():
        raise JobError("optimize.constraints: no design within the bounds keeps them all")
    return replace(problem, settings=settings, optimization=optimization)


def _check_study(scope: Scope, method: MethodTable, outputs: dict[str, int] | None) -> None:
    if not scope.has_goal and outputs and len(outputs) > 1:
        raise JobError(
            f'goal: say which output it is about, as in formula = "{next(iter(outputs))}"'
        )
    if not scope.has_goal and outputs and set(outputs.values()) != {1}:
        name = next(iter(outputs))
        raise JobError(f'goal: `{name}` is an array; reduce it, as in formula = "max({name})"')
    for name in set(outputs or ()) & {column.name for column in scope.columns} - {OUTPUT}:
        raise JobError(f"model.outputs.{name}: an input or another value already has this name")
    if scope.is_study and not method.suits_studies:
        raise JobError(
            "method: an event or a sweep takes no `lipschitz`, `pilot`, `levels` or `until`"
        )


def _plain(value: Any) -> Any:
    """What a stored job has for a value that JSON cannot hold."""
    if isinstance(value, Table):
        return {key: item for key, item in value if item is not None}
    if isinstance(value, np.generic):  # [model.coarse] is stored as it was given.
        return value.item()
    if isinstance(value, np.ndarray | range):
        return list(value)
    return LIVE
