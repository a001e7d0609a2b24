"""A method, a true curve and a family of atoms that live outside the package."""

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from snmmstudy.estimation.families import Family


class Pooled(BaseEstimator):
    """A straw man: one polynomial for everyone, and a level for each subject."""

    def __init__(self, degree=10):
        self.degree = degree

    def fit(self, frame, subject, time, response):
        self.polynomial_ = np.polynomial.Chebyshev.fit(frame[time], frame[response], self.degree)
        residuals = (frame[response] - self.polynomial_(frame[time])).groupby(frame[subject])
        self.sigma2_ = residuals.var().mean()
        self.fixed_effects_ = np.array([frame[response].mean(), 0, 0])
        self.covariance_ = np.diag([residuals.mean().var(), 0, 0])
        return self

    def curve(self, times, level=0.95):
        return pd.DataFrame({"time": times, "estimate": self.polynomial_(times)})


def hill(centre, width):
    """A true f."""
    return lambda t: 1.5 / (1 + ((t - centre) / width) ** 2)


class Gaussians(Family):
    """Gaussian bumps of one width."""

    def __init__(self, low, high, count, width):
        self.centres, self.width = np.linspace(low, high, count), width

    def names(self):
        return [f"gaussian at {centre:.2f}" for centre in self.centres]

    def __call__(self, x):
        return np.exp(-(((x[:, None] - self.centres) / self.width) ** 2) / 2)
