"""The estimator for a semiparametric nonlinear mixed-effects model. Its work is in `curve_fitter.py`."""

from snmmstudy.estimation.curve_fitter import CurveFitter
from snmmstudy.estimation.estimator import MixedEffectsEstimator


class SNMM(CurveFitter, MixedEffectsEstimator):
    __doc__ = CurveFitter.__doc__
