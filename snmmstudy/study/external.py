"""A method that is a program, in any language."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from snmmstudy.errors import InputError, check_choice
from snmmstudy.study import exchange, program
from snmmstudy.study.scoring import interpolated

_SEEDS = 2**31 - 1  # R's integers end here


@dataclass(eq=False)
class ExternalEstimator:
    """Fit by running a program, which reads and writes CSV files.

    The command runs in the current folder, with no shell, and gets one more argument: a new folder. That holds
    ``data.csv`` (``subject, time, response``, then any other columns) and ``settings.json`` (``seed``, ``criterion``,
    ``level``). The program leaves there ``parameters.csv`` (``parameter, estimate``, and perhaps ``std_error, ci_low,
    ci_high, p_value``; a parameter is any estimand), and perhaps ``curve.csv`` (``time, estimate``, and perhaps
    ``lower, upper``) and ``status.txt`` (``not_converged``). In a `Study`, the data may be any DataFrame.

    Parameters
    ----------
    command : list of str
        The program and its arguments, such as ``["Rscript", "rival.R"]``.
    criterion : {"reml", "ml"}
    level : float
        Of the intervals and the band.
    random_state : int or numpy.random.Generator, optional
        The program's seed is drawn from it. A study sets this, the criterion and the level for each fit.
    depends : list of str
        Files that the program reads, besides those in its command. If one changes, a study fits it again.

    Attributes
    ----------
    parameters_ : DataFrame
        ``parameter, estimate, std_error, ci_low, ci_high, p_value``; NaN where the program gave no value.
    curve_ : DataFrame or None
        ``time, estimate, lower, upper``, on the program's own grid.
    converged_ : bool
    notes_ : list of str
        Any warnings that the program printed.

    Examples
    --------
    A program in Python that reports a residual variance of 0.5, whatever the data:

    >>> import sys
    >>> import pandas as pd
    >>> from snmmstudy import ExternalEstimator
    >>> program = '''
    ... import sys
    ... with open(sys.argv[1] + "/parameters.csv", "w") as file:
    ...     print("parameter,estimate", file=file)
    ...     print("sigma2,0.5", file=file)
    ... '''
    >>> frame = pd.DataFrame({"subject": [1, 1, 2, 2], "time": [0, 1, 0, 1], "response": [1.0, 2.0, 2.0, 4.0]})
    >>> fit = ExternalEstimator([sys.executable, "-c", program]).fit(frame)
    >>> fit.parameters_["estimate"].tolist()
    [0.5]
    """

    command: Sequence[str]
    criterion: str = "reml"
    level: float = 0.95
    random_state: int | np.random.Generator | None = None
    depends: Sequence[str] = ()

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The options by name, as in scikit-learn."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def set_params(self, **options: Any) -> Self:
        """Change options, as in scikit-learn."""
        for name, value in options.items():
            check_choice("option", name, self.get_params())
            setattr(self, name, value)
        return self

    def files(self) -> list[str]:
        """Those that make the program what it is. An interpreter does not count."""
        first, *others = program.checked(self.command)
        is_own = os.path.isfile(first) and not any(map(os.path.isfile, others))
        depends = [self.depends] if isinstance(self.depends, str) else self.depends
        return [*[first] * is_own, *filter(os.path.isfile, others), *depends]

    def warm_up(self, frame: Any, **columns: str) -> None:
        """Before a study: check that the program is there. It is not run, since nothing would limit its time."""
        program.checked(self.command)

    def fit(
        self,
        frame: pd.DataFrame,
        subject: str = "subject",
        time: str = "time",
        response: str = "response",
        censored: str | None = None,
        folder: Path | None = None,
    ) -> Self:
        """Run the program on a long table with a row an observation.

        Parameters
        ----------
        frame : DataFrame
        subject, time, response : str
            The columns that the program gets under these three names.
        censored : str, optional
            A column of -1 (below the limit), 0 and 1 (above), which it gets as ``censored``.
        folder : Path, optional
            One to work in and to keep, with the program's errors in ``stderr.txt``.

        Returns
        -------
        self

        Raises
        ------
        InputError
            If the program is missing, exits with a status other than zero, or leaves malformed files.
        """
        words = program.checked(self.command)
        check_choice("criterion", self.criterion, ("reml", "ml"))
        roles = {"subject": subject, "time": time, "response": response} | ({"censored": censored} if censored else {})
        roles = {role: name for role, name in roles.items() if name != role or name in frame}
        seed = int(np.random.default_rng(self.random_state).integers(1, _SEEDS))
        settings = {"seed": seed, "criterion": self.criterion, "level": self.level}
        with program.scratch_folder() as scratch:
            log, folder = folder and folder / "stderr.txt", (folder or scratch / "fit").resolve()
            exchange.write_inputs(folder, pd.DataFrame(frame), roles, settings)
            warnings = program.run([*words, str(folder)], scratch, log)
            self.parameters_ = exchange.read_parameters(folder).reset_index(drop=True)
            self.curve_ = exchange.read_curve(folder)
            self.converged_ = exchange.read_converged(folder)
        self.notes_ = ["The fit has not converged."] * (not self.converged_) + [warnings] * bool(warnings)
        return self

    def answers(self, questions: Mapping[str, Mapping[str, Any]], level: float = 0.95) -> dict[str, Any]:
        """What a method of a `Study` returns. The program's curve answers the first estimand that is one."""
        table = self.parameters_.set_index("parameter").rename(columns={"ci_low": "lower", "ci_high": "upper"})
        answers: dict[str, Any] = {str(name): row for name, row in table.iterrows()}
        curves = [name for name, question in questions.items() if "times" in question]
        return answers | {curves[0]: self.curve_} if curves and self.curve_ is not None else answers

    def curve(self, times: ArrayLike, level: float | None = None) -> pd.DataFrame:
        """The program's population curve, interpolated linearly.

        Parameters
        ----------
        times : array_like
        level : float, optional
            If given, it must be the level at which the program ran.

        Returns
        -------
        DataFrame
            ``time, estimate, lower, upper``; NaN beyond the program's grid.
        """
        if self.curve_ is None:
            raise InputError("the program left no curve.csv")
        if level not in (None, self.level):
            raise InputError(f"the program's band has the level {self.level}; set level={level} and fit again")
        return interpolated(self.curve_, np.atleast_1d(np.asarray(times, float)))
