from pathlib import Path

from hpc_rare.job.dependence import Dependence
from hpc_rare.job.inputs import read_inputs


def read_space(inputs, **dependence):
    return Dependence.read("dependence", dependence).tied(read_inputs(inputs, {}, Path()).space, {})
