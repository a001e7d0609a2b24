"""One fit of a user's study, from its seeds to its row. This is what a worker runs."""

import inspect
import math
import time
import warnings
from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from snmmstudy.errors import InputError, listing, warn
from snmmstudy.study import recording
from snmmstudy.study.scoring import GIVEN, checked_curve, checked_numbers, checked_truth
from snmmstudy.study.store import Record, Task

Truth = dict[str, float | pd.Series]
_LONGEST_MESSAGE = 1000


def is_estimator(method: Any) -> bool:
    """Whether a method follows scikit-learn's protocol, and is not a plain function."""
    return hasattr(method, "fit") and hasattr(method, "get_params")


def prepared(estimator: Any, **offered: Any) -> Any:
    """A copy of an estimator, with those of the offered options that it has."""
    estimator = deepcopy(estimator)
    return estimator.set_params(**{name: value for name, value in offered.items() if name in estimator.get_params()})


def _columns(estimator: Any, data: Any) -> dict[str, str]:
    """The arguments of `fit` that name a column, for the columns that have those very names."""
    arguments = inspect.signature(estimator.fit).parameters
    names = ("subject", "time", "response", "censored", "cluster")
    return {name: name for name in names if name in arguments and name in getattr(data, "columns", ())}


def _ask(estimator: Any, data: Any, truth: Truth, level: float) -> dict[str, Any]:
    """A fitted estimator's answers. It is told what each estimand means, and a curve's times, but no true value."""
    meanings = getattr(data, "attrs", {}).get("estimands", {})
    questions = {name: dict(meanings.get(name) or {}) for name in truth}
    for name, value in truth.items():
        if isinstance(value, pd.Series):
            questions[name]["times"] = value.index.to_numpy()
    if hasattr(estimator, "answers"):
        return dict(estimator.answers(questions, level))
    answers = {name: getattr(estimator, f"{name}_") for name in questions if hasattr(estimator, f"{name}_")}
    for name, question in questions.items():
        if "times" in question and name not in answers and hasattr(estimator, "curve"):
            answers[name] = pd.DataFrame(estimator.curve(question["times"], level=level)).assign(time=question["times"])
    return answers


@dataclass(frozen=True)
class OwnFits:
    """A generator, its arguments at each point of the grid, and the methods."""

    generator: Callable[..., Any]
    points: Mapping[str, Mapping[str, Any]]  # by variant
    methods: Mapping[str, Any]
    seed: int
    level: float

    def generate(self, replicate: int, variant: str) -> tuple[Any, Truth]:
        """A data set and its truth. Each method's is made anew, so one that changes its data harms no other."""
        return checked_truth(self.generator(recording.data_rng(self.seed, replicate), **self.points[variant]))

    def rng(self, task: Task) -> np.random.Generator:
        """The method's random numbers."""
        return recording.method_rng(self.seed, task.replicate, task.method)

    def estimator(self, task: Task) -> Any:
        """A method that is an estimator, ready for one fit."""
        return prepared(self.methods[task.method], random_state=self.rng(task), verbose=False, level=self.level)

    def rehearse(self, method: str) -> None:
        """Let an estimator check its options and compile, if it can."""
        if is_estimator(estimator := self.methods[method]) and hasattr(estimator, "warm_up"):
            data = self.generate(0, next(iter(self.points)))[0]
            estimator.warm_up(data, **_columns(estimator, data))

    def answers(self, task: Task, data: Any, truth: Truth) -> tuple[Mapping[str, Any], bool]:
        """What a method gives, and whether it converged."""
        method = self.methods[task.method]
        if is_estimator(method):
            estimator = self.estimator(task)
            estimator.fit(data, **_columns(estimator, data))
            for note in getattr(estimator, "notes_", ()):
                warn(note)
            return _ask(estimator, data, truth, self.level), bool(getattr(estimator, "converged_", True))
        answers = method(data, self.rng(task))
        if not isinstance(answers, Mapping | pd.Series):
            raise ValueError(f"a method must return a dict by estimand, such as {{{next(iter(truth))!r}: 0.5}}")
        answers = dict(answers)
        return answers, "converged" in truth or bool(answers.pop("converged", True))

    def run(self, task: Task) -> Record:
        """Generate, fit and score."""
        scores: dict[str, list[float]] = {}
        record = recording.recorded(task, lambda row, _: self._score(task, row, scores))
        if record.row["status"] == "error":
            scores = {name: values[:1] for name, values in scores.items()}
        return record._replace(row=record.row | {"estimands": scores})

    def _score(self, task: Task, row: dict[str, Any], scores: dict[str, list[float]]) -> None:
        """`scores` gets each estimand's truth, the five `GIVEN`, and for a curve its `CurveScore`."""
        try:
            data, truth = self.generate(task.replicate, task.variant)
        except Exception as error:
            raise InputError(f"the generator failed ({type(error).__name__}: {error})") from error
        scores |= {name: [math.nan if isinstance(value, pd.Series) else value] for name, value in truth.items()}
        started = time.perf_counter()
        with warnings.catch_warnings(record=True, action="always") as caught:
            answers, converged = self.answers(task, data, truth)
        row["seconds"] = time.perf_counter() - started

        if answers.keys().isdisjoint(truth):
            raise ValueError(
                f"the method gave {listing(list(answers)) or 'nothing'}, and none of {listing(list(truth))}"
            )
        notes = [str(each.message) for each in caught if not issubclass(each.category, DeprecationWarning)]
        for name, answer in answers.items():
            if name not in truth:
                notes.append(f"{name!r} is no estimand of this study.")
            elif isinstance(curve := truth[name], pd.Series):
                score = checked_curve(name, answer, curve)
                scores[name] += [*[math.nan] * len(GIVEN), *score]
                notes += [f"{name!r} has no ISE, as it does not cover the true curve's times."] * math.isnan(score.ise)
            else:
                scores[name] += checked_numbers(name, answer)
        row["status"] = "ok" if converged else "not_converged"
        row["message"] = " ".join(" ".join(dict.fromkeys(notes)).split())[:_LONGEST_MESSAGE]
