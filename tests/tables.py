"""Reading a table of simulations from a file, with its outputs as one array."""

import numpy as np

from hpc_rare.files.sheet import Sheet
from hpc_rare.inputs.space import labels
from hpc_rare.job.data import read_data


def read_csv(path, space, output, named=()):
    sheet = Sheet.read(path, labels(space.columns))
    points, outputs, doubts = read_data(sheet, space, output, named or ["output"])
    return points, np.column_stack(list(outputs.values())) if named else outputs["output"], doubts
