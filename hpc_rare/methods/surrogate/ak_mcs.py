"""AK-MCS (Echard, Gayton and Lemaire 2011; Walter 2016, section 5.1.2).

It simulates the member of a Monte Carlo population whose side the kriging model is least sure of,
until it is sure of them all, and takes the model's mean for the simulator. Where the event is too
rare for a population, walks on the surrogate supply the candidates.
"""

from hpc_rare.core import State
from hpc_rare.methods.surrogate.plan import Learning

_NEGLIGIBLE = 0.01


class AkMcs(Learning):
    usual_criterion = "u"
    plug_in = True

    def is_calm(self, turn: State) -> bool:
        """The paper's rule is U >= 2 everywhere, which a sample from walks never quite meets."""
        if self.goal.cov is not None or self.budget.cov < 0:
            return super().is_calm(turn)
        return turn["in_margin"] < _NEGLIGIBLE
