"""Bayesian Moving Particles: a rare probability from very few simulations.

This is Walter 2016, Algorithm 14. After a first design, it fits kriging to the simulations, runs
walks on that surrogate, and simulates where that is expected to remove the most doubt. It suits
a smooth model of up to a dozen or so inputs. It fails on a failure mode that no simulation hints
at, since the surrogate then has no reason to doubt.
"""

from hpc_rare.methods.surrogate.plan import Learning


class Bmp(Learning):
    def criterion(self, index: int) -> str:
        """I-gamma finds the failure modes, and J-gamma sharpens them. A settled estimate leaves
        turns free to check the whole boundary."""
        if index % 2 and self.turns and self.turns[-1]["cov"] < 0.05:
            return "boundary"
        young = len(self.outputs) < 4 * self.budget.first
        return "i-gamma" if index % (2 if young else 4) == 1 else "j-gamma"
