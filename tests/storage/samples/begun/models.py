def plane(x):
    return x.sum(axis=1) / 12**0.5


def coarse(x):
    return 0.97 * plane(x) + 0.05 * x[:, 0]


def two_outputs(x):
    return {"u": plane(x), "v": (x[:, 0] - x[:, 1]) / 2**0.5}
