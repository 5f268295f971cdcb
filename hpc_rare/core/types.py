"""The arrays and the plain data that pass between layers."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
"""Single precision is twice as fast, and is ample for choosing points."""
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]

State = dict[str, Any]
"""What a checkpoint can hold: arrays, numbers, text, and dictionaries of these."""
