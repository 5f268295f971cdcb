import numpy as np


def history(x):
    return {"drift": np.cumsum(x, axis=1), "last": x[:, -1]}
