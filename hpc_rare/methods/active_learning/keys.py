"""The keys of the methods that learn a surrogate."""

from abc import abstractmethod
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Self

from pydantic import Field

from hpc_rare.core import JobError
from hpc_rare.job.fields import Finite, Whole, Word
from hpc_rare.job.problem import Problem
from hpc_rare.methods.base.keys import DataTable, Pending, SearchTable
from hpc_rare.surrogates.chaos.learner import ChaosLearner
from hpc_rare.surrogates.kriging.fitting import Family
from hpc_rare.surrogates.kriging.learner import KrigingLearner
from hpc_rare.surrogates.kriging.mean import MeanLearner
from hpc_rare.surrogates.kriging.sweep import Neighbours, SweepLearner
from hpc_rare.surrogates.kriging.system import Parts, SystemLearner
from hpc_rare.surrogates.learner import Learner
from hpc_rare.surrogates.svm.stages import StagedLearner

_MOST_INPUTS = 100
"""With more inputs than this, a fit takes too long."""
_MOST_CALLS = 5000
"""With more simulations than this, a fit takes too long."""
RAREST = 1e-40
"""Below this probability, walks on a surrogate go further than it can be trusted."""
_SUITED_INPUTS = 20
"""With more, a run most often ends with no estimate, or a warning."""
_USUAL_PARTICLES = 8000
"""The most that the paper on `bss` tried. Their error is about 12% at a probability of 1e-8."""
_USUAL_RARITY = 1e-9
"""A first design that reaches this far encloses most events that are asked about."""
_BASE_CALLS = 50
"""The default budget starts from this many calls, and grows with the inputs."""
_DESIGN_AN_INPUT = 5
"""The first design has this many points for each input, as in the thesis."""
SMALLEST_DESIGN = 8
"""The first design has at least this many points, where the budget allows."""
_USUAL_COV = 0.03
"""Learning stops once the surrogate's own error in a probability has fallen to this."""
_QUANTILE_COV = 0.001
"""Learning stops once the surrogate's own error in an output has fallen to this."""
_SHARE_OF_COV = 0.9
"""The surrogate may have this share of an error that the job asks for, which leaves the rest to
sampling."""

Criterion = Literal["j-gamma", "i-gamma", "j-alpha", "i-alpha", "u", "margin", "timse"]
Covariance = Literal["matern52", "matern32", "gauss", "exponential", "power-exponential"]
Points = Annotated[Whole, Field(ge=1, le=1000)]


class Budget(NamedTuple):
    """The simulations in all and in the first design, and the error at which learning stops.

    `cov` is negative if all the calls are to be spent, however small the error becomes.
    """

    calls: int
    first: int
    cov: float


class SurrogateTable(DataTable):
    calls: Annotated[Whole, Field(ge=0, le=_MOST_CALLS)] | None = None
    design: Annotated[Literal["ball", "minimax", "lhs", "sobol", "strauss"], Word] = "ball"
    design_size: Annotated[Whole, Field(ge=2, le=2000)] | None = None
    rarity: Annotated[Finite, Field(ge=RAREST, le=0.5)] = _USUAL_RARITY

    may_rise = ("calls",)
    may_change = (
        "data",
        "data_output",
        "sheet",
        "points",
        "criterion",
        "walks",
        "modes",
        "pending",
    )
    expensive = goal_may_move = True
    crash_rule = "were left out of the fit. The interval also covers their surroundings being"
    calls_an_input: ClassVar[int] = 60
    """For the default budget."""

    def settled(self, problem: Problem) -> Self:
        if not self.goal_may_move:
            self.check_one_probability(problem)
        check_learnable(problem)
        if problem.goal.quantity == "mean" and self.name not in ("pce", "bmp"):
            raise JobError(
                f"goal.quantity: `{self.name}` gives no mean; `walks`, `bmp` and `pce` do"
            )
        if problem.goal.quantity == "mean" and (problem.goal.target or problem.goal.log_output):
            raise JobError(
                f"goal: `{self.name}` gives the plain mean only; `auto` and `walks` give the others"
            )
        if (problem.goal.probability or 1) < RAREST:
            raise JobError(f"goal.probability: the limit for `{self.name}` is {RAREST:g}")
        if not problem.goal.thresholds and self.rarity != _USUAL_RARITY:
            raise JobError(f"method.rarity: would be ignored for a {problem.goal.quantity}")
        return super().settled(problem)

    def shortfall(self, problem: Problem, probability: float) -> str:
        dimension, calls = problem.space.dimension, self.budget(problem).calls
        if dimension > _SUITED_INPUTS and problem.goal.quantity != "mean":
            return f"`{self.name}` seldom learns a model with more than {_SUITED_INPUTS} inputs."
        if calls < dimension + 2 and not self.data:
            return f"`{self.name}` cannot fit {dimension} inputs from {calls} calls."
        return ""

    @property
    def needs_model(self) -> bool:
        return self.calls != 0

    @abstractmethod
    def learner(self, problem: Problem) -> Learner:
        """What fits this method's surrogate, and chooses points with it."""

    def _learner_keys(self, problem: Problem) -> dict[str, Any]:
        keys = {"space": problem.space, "goal": problem.goal}
        return keys | {"design": self.design, "rarity": self.rarity}

    def budget(self, problem: Problem) -> Budget:
        """A budget that the job gives is spent, unless the goal's `cov` is met first."""
        dimension, goal = problem.space.dimension, problem.goal
        usual = min(_MOST_CALLS, _BASE_CALLS + self.calls_an_input * dimension)
        calls = usual if self.calls is None else self.calls
        first = min(max(SMALLEST_DESIGN, _DESIGN_AN_INPUT * dimension), calls // 2)
        of_output = goal.probability or (goal.quantity == "mean" and self.name == "bmp")
        if goal.cov:
            cov = _SHARE_OF_COV * goal.cov
        elif self.calls is not None:
            cov = -1.0
        else:
            cov = _QUANTILE_COV if of_output else _USUAL_COV
        return Budget(calls, self.design_size or max(dimension + 2, first), cov)


class KrigingTable(SurrogateTable, SearchTable):
    """`bmp` and `ak-mcs`."""

    points: Points | None = None
    pending: Pending | None = None
    criterion: Annotated[Criterion, Word] | None = None
    walks: Annotated[Whole, Field(ge=100, le=100_000)] = 400
    covariance: Annotated[Covariance, Word] = "matern52"
    trend: Annotated[Literal["none", "constant", "linear", "quadratic", "pce"], Word] = "constant"
    fit: Annotated[Literal["likelihood", "leave-one-out"], Word] = "likelihood"

    @property
    def may_overlap(self) -> bool:
        """Whether the method can choose ahead. The others need their latest outputs to go on."""
        return self.name in ("bmp", "ak-mcs")

    def settled(self, problem: Problem) -> Self:
        if self.pending is not None and not self.may_overlap:
            raise JobError(f"method.pending: `{self.name}` would ignore it; raise method.points")
        if self.criterion and problem.goal.quantity == "mean":
            raise JobError("method.criterion: would be ignored for a mean")
        return super().settled(problem)

    def learner(self, problem: Problem) -> KrigingLearner:
        family = Family(self.covariance, self.trend, self.fit)
        keys = self._learner_keys(problem)
        if problem.goal.quantity == "mean":
            return MeanLearner(**keys, family=family)
        if isinstance(problem.parts, Neighbours) and self.trend != "pce":
            return SweepLearner(**keys, walks=self.walks, family=family, neighbours=problem.parts)
        if isinstance(problem.parts, Parts):
            return SystemLearner(**keys, walks=self.walks, family=family, parts=problem.parts)
        return KrigingLearner(**keys, walks=self.walks, family=family)


class BssTable(KrigingTable):
    samples: Annotated[Whole, Field(ge=100, le=200_000)] = _USUAL_PARTICLES


class MetaIsTable(KrigingTable):
    sampling_density: Annotated[Literal["probability", "square-root"], Word] = "probability"

    goal_may_move, calls_an_input = False, 80


class SmartTable(SurrogateTable):
    points: Points | None = None

    goal_may_move, calls_an_input = False, 250

    def learner(self, problem: Problem) -> StagedLearner:
        return StagedLearner(**self._learner_keys(problem))


class PceTable(SurrogateTable):
    def settled(self, problem: Problem) -> Self:
        goal = problem.goal
        if goal.quantity == "mean" and self.design != "ball":
            raise JobError("method.design: would be ignored for a mean")
        return super().settled(problem)

    def learner(self, problem: Problem) -> ChaosLearner:
        return ChaosLearner(**self._learner_keys(problem))

    def budget(self, problem: Problem) -> Budget:
        """With nothing to decide on the way, the first design is the whole budget."""
        budget = super().budget(problem)
        return budget if budget.cov > 0 or self.design_size else budget._replace(first=budget.calls)


def check_learnable(problem: Problem) -> None:
    if problem.own_kernel is not None:
        raise JobError(f"a surrogate cannot be used with {problem.because}")
    if problem.space.dimension > _MOST_INPUTS:
        raise JobError(f"a surrogate takes at most {_MOST_INPUTS} input values; use `walks`")
