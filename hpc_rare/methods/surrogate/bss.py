"""Bayesian Subset Simulation (Li, Bect and Vazquez 2012; Walter 2016, section 2.3.3).

Kriging is learnt at a sequence of levels, each ten times rarer than the one before. It stays at a
level until that is roughly known, and spends the rest of the budget at the goal.
"""

from dataclasses import replace

from hpc_rare.methods.surrogate.plan import Learning
from hpc_rare.surrogates.learner import Learner

_PASSING = 0.1
_ROUGHLY = 0.5
"""The probability expected to be misclassified at a level, over that of the level."""
_FEWEST_POINTS = 2
_DEEPEST = 40


class Bss(Learning):
    def learner_now(self) -> Learner:
        goal, stage, made = self.goal, 1, 0
        for turn in self.turns:
            at_goal = turn["goal"] == str(goal)
            if at_goal or (goal.thresholds and goal.sign * turn["estimate"] >= goal.level):
                return self.learner
            made += len(turn["outputs"])
            if made >= _FEWEST_POINTS and turn["misclassified"] <= _ROUGHLY:
                stage, made = stage + 1, 0
        probability = _PASSING**stage
        short = self.left <= (self.budget.calls - self.budget.first) / 3
        if short or stage > _DEEPEST or probability <= 1.01 * (goal.probability or 0):
            return self.learner
        on_the_way = replace(goal, quantity="quantile", thresholds=(), probability=probability)
        return replace(self.learner, goal=on_the_way)
