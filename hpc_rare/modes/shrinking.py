"""Splitting that sees only whether a point fails, so that no shape of the output can mislead it.

Let the inputs' standard deviations be multiplied by a spread s, and ``F(s) = {z: s z fails}``. At a
large spread this event is common, and plain draws find all its modes. The spread then shrinks to 1
in steps that about a third of the particles survive, and the survivors are copied and moved by
Markov chains. The estimate is::

    P[F(1)] = P[F(s_0)] * prod_k P[F(s_k) | F(s_k-1)] / P[F(s_k-1) | F(s_k)]

The denominators are 1 if a ray from the origin that has entered the failure domain stays in it.
Otherwise they are measured. Short chains measure them too high, which makes the estimate too low,
so the chains are longer while rays are seen to leave.
A domain that wide inputs hardly ever hit, such as a narrow cone, is not found at all.

Particles outside the modes that are already known get more copies, each of less weight. A minor
mode is then not lost by chance.
"""

import math
from dataclasses import asdict, dataclass, field

import numpy as np

from hpc_rare.core import Bools, Floats, State
from hpc_rare.core.streams import resumed_stream, stream, stream_state, systematic_rows
from hpc_rare.inputs.marginals import EXTREME_SCORE
from hpc_rare.inputs.space import Space
from hpc_rare.modes.directions import Modes
from hpc_rare.walks.kernels import rotated
from hpc_rare.walks.task import Counts

MOVES = 3
"""The moves of each particle at each spread. From 2 to 5 all cost about the same, and this takes
few rounds."""
_SURVIVING = 0.35
"""The share that is meant to survive to the next spread. Shares from 0.25 to 0.65 all cost about
the same, and this takes few rounds."""
CALLS_A_DEPTH = (MOVES + 1) / -math.log(_SURVIVING)
"""The calls that a particle takes for each unit of -log p."""
_ENOUGH_FAILING = 0.04
"""If fewer than this share of the first draws fail, they are drawn again at a wider spread. The
spread is not widened once this share of the draws crash."""
_WIDENING = 1.5
"""Each widening raises the spread by this factor."""
WIDEST = 12.0
"""The widest spread, which is ample for a probability of 1e-50."""
_FIRST_STRIDE = 0.15
"""The log of the spread first falls by this stride. Each later stride follows the share that
survived the last one."""
_STRIDE_RANGE = (0.5, 2.0)
"""The factor by which a stride changes is limited to this range, since that share is noisy."""
_STRIDE_DAMPING = 0.7
"""The factor is also damped, by raising it to this power."""
_LEAST_STRIDE = 1e-3
"""A stride is at least this, so that the spread always falls."""
_OUTSIDE_SHARE = 1 / 3
"""Particles outside the known modes get at least this share of the copies."""
_MOST_FAVOUR = 30.0
"""But they get no more than this many times their due."""
_LOOKING_BACK = 4
"""One particle in this many is tried again at the last spread, to measure the denominator."""
_THOROUGH_MOVES = 15
"""If the denominator is below 1, the particles need this many moves to forget that they failed at
the last spread."""

_DRAW, _MOVE, _LOOK_BACK, _SHRINK, _DONE = range(5)


@dataclass(kw_only=True)
class Particles(Counts):
    """All that a population has found so far. The names of the fields are stored.

    Attributes
    ----------
    z, levels, weights : (n, d), (n,) and (n,)
        The particles, which fail at ``spread * z``, their levels there, and weights that sum to 1.
    moved : (n,)
        Which of them have moved since they were copied.
    log_probability : float
        The estimate of log P[F(spread)].
    correction : float
        The part of that which comes from the denominators.
    variance : float
        The variance that it would have with perfect mixing.
    first_spread, first_share, first_crashes : float
        Where the shrinking began, and the shares of the draws that failed and that crashed there.
    crashes, least_crash : int and float
        The points that gave no output, and the smallest spread at which one did.
    """

    spread: float
    z: Floats
    levels: Floats = field(default_factory=lambda: np.empty(0))
    weights: Floats = field(default_factory=lambda: np.empty(0))
    moved: Bools = field(default_factory=lambda: np.empty(0, dtype=bool))
    phase: int = _DRAW
    moves: int = 0
    moves_wanted: int = MOVES
    stride: float = _FIRST_STRIDE
    last_spread: float = 0.0
    log_probability: float = -math.inf
    correction: float = 0.0
    variance: float = 0.0
    first_spread: float = 0.0
    first_share: float = 0.0
    first_crashes: float = 0.0
    crashes: int = 0
    least_crash: float = math.inf


@dataclass(frozen=True)
class Shrinkage:
    """How a population shrinks.

    Attributes
    ----------
    sign, level : int and float
        A point fails if `sign` times its output exceeds `level`.
    known : Modes
    size, draws : int
        The number of particles, and of first draws.
    spread : float
        The first spread.
    exploring : bool
        A population that explores may widen the first spread, and measures no denominators.
    most_calls : float
        A population that would need more ends without an estimate.
    """

    space: Space
    sign: int
    level: float
    known: Modes
    size: int
    draws: int
    spread: float
    exploring: bool
    most_calls: float = math.inf


class Shrinking:
    """A task that takes one population from a wide spread down to the inputs' own."""

    uses_model = tolerates_crashes = True

    def __init__(self, name: str, rules: Shrinkage, seed: int):
        self.name, self._rules, self._rng = name, rules, stream(seed, name)
        self.particles = Particles(spread=rules.spread, z=np.empty((0, rules.space.dimension)))
        self._asked: Floats | None = None

    @property
    def calls(self) -> int:
        return self.particles.calls

    @property
    def done(self) -> bool:
        return self.particles.phase == _DONE

    def ask(self) -> Floats:
        now = self.particles
        if self._asked is None:
            self._asked = self._propose()
        spread = now.last_spread if now.phase == _LOOK_BACK else now.spread
        return self._rules.space.to_physical(widened(self._asked, spread))

    def _propose(self) -> Floats:
        now = self.particles
        if now.phase == _DRAW:
            return self._rng.standard_normal((self._rules.draws, now.z.shape[1]))
        if now.phase == _MOVE:
            return rotated(now.z, self._rng.standard_normal(now.z.shape), now.step)
        if now.phase == _LOOK_BACK:
            # A particle that has not moved is known to fail there.
            return now.z[::_LOOKING_BACK][now.moved[::_LOOKING_BACK]]
        # Copies that have not moved are evaluated once. One coordinate tells them apart.
        return now.z[np.unique(now.z[:, 0], return_index=True)[1]]

    def tell(self, outputs: Floats) -> None:
        """A point without an output, NaN, counts as not failing."""
        assert self._asked is not None
        now, z, self._asked = self.particles, self._asked, None
        levels, crashes = self._rules.sign * outputs, int(np.count_nonzero(np.isnan(outputs)))
        now.calls += len(outputs)
        now.crashes += crashes
        if crashes:
            now.least_crash = min(now.least_crash, now.spread)
        steps = self._begin, self._move, self._look_back, self._survive
        steps[now.phase](z, levels, levels > self._rules.level)
        if not self.done and now.calls + self._rules.draws > self._rules.most_calls:
            self._select(z, levels, np.zeros(len(z)))  # No particle is left, so the task ends.

    def _move(self, z: Floats, levels: Floats, failing: Bools) -> None:
        now = self.particles
        now.z = np.where(failing[:, None], z, now.z)
        now.levels = np.where(failing, levels, now.levels)
        now.moved = now.moved | failing
        now.moves += 1
        now.tune_step(int(failing.sum()), len(failing))
        if now.moves < now.moves_wanted:
            return
        if now.last_spread and not self._rules.exploring:
            now.phase = _LOOK_BACK
        else:
            self._shrink()

    def _look_back(self, z: Floats, levels: Floats, failing: Bools) -> None:
        """Measure a denominator."""
        now = self.particles
        weights, moved = now.weights[::_LOOKING_BACK], now.moved[::_LOOKING_BACK]
        left = weights[moved] @ ~failing / weights.sum()
        if left and now.moves_wanted < _THOROUGH_MOVES:
            now.phase, now.moves_wanted = _MOVE, _THOROUGH_MOVES
            return
        now.moves_wanted = _THOROUGH_MOVES if left else MOVES
        # With k of n staying, (n + 1) / (k + 1) estimates the inverse share almost without bias.
        gain = -math.log1p(-left * len(weights) / (len(weights) + 1))
        now.log_probability += gain
        now.correction += gain
        self._shrink()

    def _survive(self, z: Floats, levels: Floats, failing: Bools) -> None:
        now = self.particles
        rows = np.searchsorted(z[:, 0], now.z[:, 0])
        surviving = math.log(_SURVIVING) / math.log(np.clip(failing[rows].mean(), 0.01, 0.99))
        now.stride *= np.clip(surviving, *_STRIDE_RANGE) ** _STRIDE_DAMPING
        self._select(now.z, levels[rows], now.weights * failing[rows])

    def _begin(self, z: Floats, levels: Floats, failing: Bools) -> None:
        now = self.particles
        now.first_crashes = float(np.isnan(levels).mean())
        telling = max(failing.mean(), now.first_crashes) >= _ENOUGH_FAILING
        if self._rules.exploring and not telling and now.spread < WIDEST:
            now.spread = min(WIDEST, _WIDENING * now.spread)
            return
        now.first_spread, now.first_share = now.spread, float(failing.mean())
        now.log_probability = 0.0
        self._select(z, levels, failing / len(failing))

    def _shrink(self) -> None:
        now = self.particles
        now.phase = _DONE if now.spread == 1 else _SHRINK
        now.last_spread = now.spread
        now.spread = max(1.0, now.spread * math.exp(-max(now.stride, _LEAST_STRIDE)))
        # The depth of the event grows as 1 / spread², so an equal step is an ever smaller one.
        now.stride *= (now.spread / now.last_spread) ** 2

    def _select(self, z: Floats, levels: Floats, weights: Floats) -> None:
        """Copy the particles that still have a weight, by systematic resampling."""
        now, size, share = self.particles, self._rules.size, float(weights.sum())
        if not share:
            now.z, now.levels, now.weights = z[:0], levels[:0], weights[:0]
            now.phase, now.log_probability = _DONE, -math.inf
            return
        now.variance += max(0.0, 1 - share) / np.count_nonzero(weights)
        outside = ~self._rules.known.hold(now.spread * z)
        beyond = weights @ outside
        odds = (share - beyond) / max(float(beyond), 1e-12 * share)
        favour = np.clip(odds * _OUTSIDE_SHARE / (1 - _OUTSIDE_SHARE), 1, _MOST_FAVOUR)
        chances = np.cumsum(weights * np.where(outside, favour, 1))
        rows = systematic_rows(chances, size, self._rng)
        copies = np.where(outside[rows], 1 / favour, 1) * chances[-1] / size
        now.z, now.levels, now.weights = z[rows], levels[rows], copies / copies.sum()
        now.log_probability += math.log(copies.sum())
        now.phase, now.moves, now.moved = _MOVE, 0, np.zeros(size, dtype=bool)

    def state(self) -> State:
        asked = {} if self._asked is None else {"asked": self._asked}
        return {"particles": asdict(self.particles), "stream": stream_state(self._rng), **asked}

    def restore(self, state: State) -> None:
        self.particles, self._asked = Particles(**state["particles"]), state.get("asked")
        self._rng = resumed_stream(state["stream"])


def widened(z: Floats, spread: float) -> Floats:
    """Standard normal points at a wider spread, within the range that the inputs' maps hold."""
    return np.clip(spread * z, -EXTREME_SCORE, EXTREME_SCORE)
