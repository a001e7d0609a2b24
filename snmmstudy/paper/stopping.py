"""The Monte Carlo errors of the paper's studies, against their `target_mcse`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from snmmstudy.config.settings import Settings
from snmmstudy.paper import summaries
from snmmstudy.study.measures import median_error
from snmmstudy.study.stopping import LEAST_VALUES, batches, is_reached, never_zero


class Precision(NamedTuple):
    """One Monte Carlo error, against its target."""

    method: str
    criterion: str
    measure: str
    of: str
    n_values: int
    mcse: float
    target: float
    reached: bool


@dataclass(frozen=True)
class StoppingRule:
    """A study's targets, and the parameters and tested covariates to which they apply."""

    settings: Settings
    parameters: Sequence[str]
    terms: Sequence[str]

    def is_met(self, estimates: pd.DataFrame) -> bool:
        """Whether these fits reach every target."""
        return all(precision.reached for precision in self._precisions(estimates))

    def stop(self, estimates: pd.DataFrame) -> int | None:
        """The number of replicates at which the targets were first reached, if they were."""
        fits_each = len(self.settings.methods) * len(self.settings.criteria)
        for batch in batches(self.settings.replicates, may_stop=True) if self.settings.targets else ():
            so_far = estimates[estimates["replicate"] < batch.stop]
            if len(so_far) < batch.stop * fits_each:
                break
            if self.is_met(so_far):
                return batch.stop
        return None

    def table(self, estimates: pd.DataFrame) -> pd.DataFrame:
        """A row for each Monte Carlo error that has a target."""
        return pd.DataFrame(self._precisions(estimates), columns=Precision._fields)

    def _precisions(self, estimates: pd.DataFrame) -> Iterator[Precision]:
        for names, rows, usable in summaries.groups(estimates):
            for measure, target in self.settings.targets.items():
                errors = [entry for entry in self._errors(measure, rows, usable) if entry[1]]
                # A method is not held to what it never reports; but with hardly a usable fit, we cannot tell.
                if not errors and len(usable) < LEAST_VALUES:
                    errors = [("", 0, np.nan)]
                for of, count, error in errors:
                    reached = is_reached(error, count, target)
                    yield Precision(names["method"], names["criterion"], measure, of, count, error, target, reached)

    def _errors(self, measure: str, rows: pd.DataFrame, usable: pd.DataFrame) -> Iterator[tuple[str, int, float]]:
        """For each thing that has the measure: its name, its number of values, and the Monte Carlo error."""
        unidentified = summaries.unidentified(rows)
        identified = [name for name in self.parameters if name not in unidentified]
        if measure == "bias":
            for name in identified:
                yield name, usable[name].count(), usable[name].sem()
        elif measure == "coverage":
            for name, column in ({name: f"covers_{name}" for name in identified} | {"curve": "coverage"}).items():
                count = usable[column].count()
                yield name, count, never_zero(usable[column].sem(), count)
        elif measure == "power":
            for test in summaries.power(rows, self.terms, 1 - self.settings.level).to_dict("records"):
                yield test["term"], len(rows), never_zero(test["power_mcse"], len(rows))
        else:
            yield "curve", usable["ise"].count(), median_error(usable["ise"])
