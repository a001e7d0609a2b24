"""Methods that misbehave, for the tests to name by `_target_`."""

import importlib
import itertools
import os
import signal
from pathlib import Path
from time import sleep

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from threadpoolctl import threadpool_info

from snmmstudy import Model


class Unruly(BaseEstimator):
    """Misbehaves on the data set whose first response is `victim`; its sigma2 is the number of threads it had."""

    def __init__(self, victim=None, kill=False):
        self.victim, self.kill = victim, kill

    def fit(self, frame, subject, time, response):
        if frame[response][0] == self.victim:
            if self.kill:
                os.kill(os.getpid(), signal.SIGKILL)
            raise RuntimeError("no <luck>")
        self.fixed_effects_, self.covariance_ = np.zeros(3), np.eye(3)
        self.sigma2_ = max(pool["num_threads"] for pool in threadpool_info())
        return self


class Odd(BaseEstimator):
    """Has the fault named by `fault` on the data sets whose first response is above `above`."""

    def __init__(self, fault=None, above=-np.inf, flag=None):
        self.fault, self.above, self.flag = fault, above, flag

    def fit(self, frame, subject, time, response):
        self.fault_ = fault = self.fault if frame[response][0] > self.above else None
        if self.flag is None or os.path.exists(self.flag):
            if fault == "memory":
                raise MemoryError
            if fault == "module":
                importlib.import_module("a_module_that_is_not_there")
        if fault == "singular":
            raise np.linalg.LinAlgError("singular")
        if fault == "endless":
            sum(itertools.repeat(0))  # in C, where no signal handler runs
        if fault == "asleep":
            open(self.flag, "w").close()
            sleep(600)
        self.fixed_effects_ = np.zeros(2 if fault == "fixed_effects_" else 3)
        self.covariance_ = {"covariance_": np.ones(3), "large": np.eye(4)}.get(fault, np.eye(3))
        self.sigma2_ = np.ones(2) if fault == "sigma2_" else float(os.getpid())
        return self

    def curve(self, times, level=0.95):
        table = pd.DataFrame({"estimate": 0 * times, "lower": -99.0, "upper": 99.0})
        if self.fault_ in ("estimate", "lower"):
            table[self.fault_] = np.nan
        if self.fault_ == "half":
            table.loc[:100, "upper"] = np.nan
        return table[:1] if self.fault_ == "short" else table


def marking_model(mark):
    """A model in Python, which leaves a file whenever it is built."""
    Path(mark).touch()
    return Model(lambda phi, t: phi[0], "1", "t - phi2", ["phi1", "phi2"])
