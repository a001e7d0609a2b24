"""Methods that misbehave, for the tests to name by `_target_`."""

import os
import signal

import numpy as np
from sklearn.base import BaseEstimator
from threadpoolctl import threadpool_info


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
