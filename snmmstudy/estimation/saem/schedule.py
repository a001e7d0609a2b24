"""SAEM's timetable: its step sizes, every event of the burn-in, and which iterations make the estimates."""

from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from snmmstudy.estimation.tuning.saem import ScheduleTuning


class Events(NamedTuple):
    """The iterations, counted from 1, in which each thing is done."""

    measure_curvature: Collection[int]  # of the likelihood, for the proposals
    shape_proposals: Collection[int]
    withhold_atoms: Collection[int]  # while f has only its smooth part
    hold_variances: Collection[int]  # at or above their values for the burn-in
    refit_noise: Collection[int]  # with Gamma, in the linearised model, since EM would crawl between the two


class Schedule(ABC):
    """A burn-in with steps of 1, and then falling steps."""

    burn_in: int
    n_sweeps: int  # of the sampler, in each iteration
    tuning: ScheduleTuning
    noise_interval: int  # the iterations between two noise steps

    @cached_property
    def events(self) -> Events:
        """The timetable."""
        burn_in, tuning = self.burn_in, self.tuning

        def at(*twelfths: int) -> list[int]:
            return [max(burn_in * twelfth // 12, 1) for twelfth in twelfths]

        return Events(
            measure_curvature=range(1, burn_in + 2, tuning.proposal_interval),
            shape_proposals=range(1, self.checkpoints()[-1] + 1, tuning.proposal_interval),
            withhold_atoms=range(1, burn_in * tuning.atoms_from // 12 + 1),
            hold_variances=range(1, burn_in + 1),
            refit_noise=at(tuning.second_choice, 12),
        )

    def adaptation_rate(self, iteration: int) -> float:
        """How fast the proposals' scales adapt. It dies out after the burn-in, as adaptive MCMC requires."""
        return 0.5 / max(iteration - self.burn_in, 1)

    @abstractmethod
    def step_size(self, iteration: int) -> float:
        """The paper's gamma_k."""

    @abstractmethod
    def checkpoints(self) -> list[int]:
        """The iterations after which convergence is judged. The last ends the run."""

    @abstractmethod
    def first_kept(self, length: int) -> int:
        """The first iteration whose draws are kept, in a run of this length."""

    @abstractmethod
    def first_averaged(self, length: int) -> int:
        """The first that counts in the estimate of theta."""

    @abstractmethod
    def first_judged(self, length: int) -> int:
        """The first that counts in the test of convergence."""

    @abstractmethod
    def allowed_error(self, length: int) -> float | None:
        """The Monte Carlo error that will do, as a share of the standard error; None if the run cannot be extended."""


@dataclass(frozen=True)
class FixedSchedule(Schedule):
    """The paper's: steps of 1 and then 1 / (k - burn_in); the last theta; the mean of the last few curves."""

    n_iterations: int
    burn_in: int
    n_averaged: int
    n_sweeps: int
    tuning: ScheduleTuning = ScheduleTuning()
    noise_interval: int = 1

    def step_size(self, iteration: int) -> float:
        return 1 / max(iteration - self.burn_in, 1)

    def checkpoints(self) -> list[int]:
        return [self.n_iterations]

    def first_kept(self, length: int) -> int:
        return max(length - self.n_averaged, 0) + 1

    def first_averaged(self, length: int) -> int:
        return length

    def first_judged(self, length: int) -> int:
        return length // 2 + 1

    def allowed_error(self, length: int) -> None:
        return None


@dataclass(frozen=True)
class AutomaticSchedule(Schedule):
    """Steps that stay large, Polyak-Ruppert averaging of the last two thirds, and a run that grows as needed.

    Until the first check the steps stop falling at `least_step`, so only the iterates' average converges; with a least
    step of 1 this is stochastic EM. In a run that must be extended they fall again, or the iterates would wander on.
    """

    first_check: int
    limit: int
    burn_in: int
    least_step: float
    precision: float
    n_sweeps: int
    tuning: ScheduleTuning
    noise_interval: int

    @classmethod
    def of(
        cls, first_check: int, limit: int, precision: float, n_draws: int, n_sweeps: int, tuning: ScheduleTuning
    ) -> "AutomaticSchedule":
        """For iterations that each draw the effects of `n_draws` subjects, over all the chains."""
        first_check = min(first_check, limit)
        least_step = min(max(n_draws / tuning.subjects_for_full_steps, tuning.least_step), 1.0)
        return cls(first_check, limit, first_check // 4, least_step, precision, n_sweeps, tuning, tuning.noise_interval)

    def step_size(self, iteration: int) -> float:
        decay = self.tuning.step_decay
        least_step = self.least_step * min(self.first_check / iteration, 1) ** decay
        return max(max(iteration - self.burn_in, 1) ** -decay, least_step)

    def checkpoints(self) -> list[int]:
        lengths = [self.first_check]
        while lengths[-1] < self.limit:
            lengths.append(min(lengths[-1] * 3 // 2 + 1, self.limit))
        return lengths

    def first_kept(self, length: int) -> int:
        return length // 3 + 1

    def first_averaged(self, length: int) -> int:
        return self.first_kept(length)

    def first_judged(self, length: int) -> int:
        return self.first_kept(length)

    def allowed_error(self, length: int) -> float:
        return self.precision if length < self.limit else self.tuning.last_precision
