import numpy as np


def identity(x):
    return x


def crashing(x):
    return np.where(x > 0.98, np.nan, x)


def total(x, y):
    return x + y


def hidden(x, y):
    return np.maximum(1000 * (x - 3.2), y - 4)


def log_density(x):
    return np.where((x > 0) & (x < 1), x, -np.inf)


def step(x, noise):
    return x - 0.2 + 0.3 * noise


def coordinate(x):
    return x[:, 0]


def first(x, others):
    return x
