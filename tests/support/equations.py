"""The paper's equations, transcribed with no shortcuts. Values are (n, y, x) in [0, 1], or NaN."""

import warnings

import numpy as np


def gaussian(t):
    return np.exp(-(t**2) / 2) / np.sqrt(2 * np.pi)


def cd(values, points, h):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # a pixel with no values is NaN
        return np.nanmean(gaussian((values[..., None] - points) / h), axis=0) / h


def ds(values, points, h, radius, borders="renormalise"):
    classic = cd(values, points, h)
    p, q = classic.shape[:2]
    smooth = np.full_like(classic, np.nan)
    window = [(i, j) for i in range(-radius, radius + 1) for j in range(-radius, radius + 1)]
    for y, x in np.ndindex(p, q):
        total, weights = 0.0, 0.0
        for i, j in window:
            weight = gaussian(i / (p * h)) * gaussian(j / (q * h))
            if not (0 <= y + i < p and 0 <= x + j < q):
                weights += weight * (borders == "zero")
            elif not np.isnan(classic[y + i, x + j, 0]):
                total, weights = total + weight * classic[y + i, x + j], weights + weight
        if weights:
            smooth[y, x] = total / weights
    return smooth


def gpa(on_grid, grid, points, h_star):
    weights = gaussian((grid[:, None] - points) / h_star)
    return on_grid @ weights / weights.sum(axis=0)
