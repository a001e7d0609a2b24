"""Stock generators for a `Study`, which YAML can name. Each gives the columns ``subject, time, response``."""

from snmmstudy.generators.fitted import like_fit
from snmmstudy.generators.resampled import plasmode
from snmmstudy.generators.simulated import curves

__all__ = ["curves", "like_fit", "plasmode"]
