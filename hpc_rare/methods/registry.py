"""Every method, by its name in a job. This is the only list of them."""

from hpc_rare.job.method import Methods
from hpc_rare.methods.active_learning import bss, kriging, meta_is, pce, smart
from hpc_rare.methods.auto.plan import AUTO
from hpc_rare.methods.base.plan import Method
from hpc_rare.methods.form.plan import FORM
from hpc_rare.methods.importance.monte_carlo import MONTE_CARLO
from hpc_rare.methods.importance.plan import IMPORTANCE
from hpc_rare.methods.lipschitz.plan import LIPSCHITZ
from hpc_rare.methods.splitting.plan import SPLITTING
from hpc_rare.methods.steered.plan import STEERED
from hpc_rare.methods.trajectories.plan import TRAJECTORIES
from hpc_rare.methods.walks.plan import WALKS

METHODS: dict[str, Method] = {
    "walks": WALKS,
    "auto": AUTO,
    "steered": STEERED,
    "importance": IMPORTANCE,
    "bmp": kriging.BMP,
    "monte-carlo": MONTE_CARLO,
    "subset": SPLITTING,
    "ams": SPLITTING,
    "form": FORM,
    "sorm": FORM,
    "lipschitz": LIPSCHITZ,
    "ak-mcs": kriging.AK_MCS,
    "meta-is": meta_is.META_IS,
    "bss": bss.BSS,
    "smart": smart.SMART,
    "pce": pce.PCE,
    "trajectories": TRAJECTORIES,
}


def method_tables() -> Methods:
    """The keys of each method, for reading a job."""
    return {name: method.keys for name, method in METHODS.items()}
