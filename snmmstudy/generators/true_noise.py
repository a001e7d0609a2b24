"""The noise, the censoring and the dropout of simulated data. The noise model is the estimators' own."""

import numpy as np
import pandas as pd
from scipy.special import logit

from snmmstudy.config.sections import TrueNoise
from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.base.panel import Panel
from snmmstudy.estimation.base.quantile_axis import QuantileAxis
from snmmstudy.estimation.noise.kernels import KERNELS
from snmmstudy.estimation.noise.model import Means, Noise
from snmmstudy.estimation.noise.parts import Units
from snmmstudy.estimation.noise.variance_functions import VARIANCE_FUNCTIONS
from snmmstudy.estimation.results.simulation import draw_noise


def draw(noise: TrueNoise, sigma2: float, panel: Panel, own: Array, curve: Array, rng: np.random.Generator) -> Array:
    """Errors (n,) about the subjects' `own` means, with a mean variance of sigma2. `curve` is the population's."""
    units = Units.of(QuantileAxis.of(panel.times), curve, response_sd=1.0, mean_is_known=True)
    model = Noise.initial(units, 1.0, VARIANCE_FUNCTIONS[noise.variance](), KERNELS[noise.correlation]())
    by_time, by_level = np.log([noise.by_time, noise.by_level]) / 3**0.5  # their variables have a range of sqrt(3)
    values = {
        "size.log_nugget_sd": np.log(max(noise.nugget, 1e-12)) / 2,
        "size.log_departure_sd": np.log(max(1 - noise.nugget, 1e-12)) / 2,
        "variance.power": noise.power,
        "variance.logit_proportional_share": logit(noise.proportional_share),
        "variance.nugget_by_time": by_time,
        "variance.nugget_by_level": by_level,
        "variance.departure_by_time": by_time,
        "variance.departure_by_level": by_level,
        "correlation.log_range": np.log(noise.range / units.time_axis.span if noise.range else 0.2),
        "correlation.logit_brief_share": logit(noise.brief_share),
        "correlation.logit_brief_ratio": logit(noise.brief_ratio),
    }
    model = model.at(np.array([values[name] for name in model.parameters]))
    means = Means(own[None], curve[None])
    return draw_noise(model.times_variance(sigma2 / model.variances(panel.times, means).mean()), panel, means, rng)[0]


def spoil(noise: TrueNoise, sigma2: float, frame: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Add outliers, censor at the limits, and let subjects drop out; whatever their values, and never before a row."""
    if noise.tails == "heavy":
        struck = rng.random(len(frame)) < noise.outliers
        frame["response"] += struck * noise.outlier_sd * np.sqrt(sigma2) * rng.standard_normal(len(frame))
    if noise.below is not None or noise.above is not None:
        frame = censor(frame, noise.below, noise.above)
    if noise.dropout:
        visits = frame.groupby("subject")
        sizes = visits.size().to_numpy()
        kept = np.where(rng.random(len(sizes)) < noise.dropout, rng.integers(1, np.maximum(sizes, 2)), sizes)
        frame = frame[visits.cumcount().to_numpy() < np.repeat(kept, sizes)].reset_index(drop=True)
    return frame


def censor(frame: pd.DataFrame, below: float | None, above: float | None) -> pd.DataFrame:
    """With the responses held within the limits, and the column ``censored``."""
    seen = frame["response"].clip(below, above)
    return frame.assign(response=seen, censored=np.sign(frame["response"] - seen).astype(int))
