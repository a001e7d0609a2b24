"""How long SAEM runs, with which step sizes, and which iterations make the estimates."""

from dataclasses import dataclass


@dataclass(frozen=True)
class FixedSchedule:
    """The paper's: steps of 1 and then 1 / (k - burn_in); the last theta; the mean of the last few curves."""

    n_iterations: int
    burn_in: int
    n_averaged: int
    n_sweeps: int

    def step_size(self, iteration: int) -> float:
        """gamma_k."""
        return 1 / max(iteration - self.burn_in, 1)

    def checkpoints(self) -> list[int]:
        """The iterations after which convergence is judged."""
        return [self.n_iterations]

    def first_kept(self, length: int) -> int:
        """The first iteration whose draws are kept, in a run of this length."""
        return max(length - self.n_averaged, 0) + 1


@dataclass(frozen=True)
class AutomaticSchedule:
    """Steps that stay large, estimates averaged over the last two thirds, and a run that grows until it converges."""

    first_check: int
    limit: int
    least_step: float
    precision: float  # the Monte Carlo error aimed at, as a share of the standard error
    n_sweeps: int

    @property
    def burn_in(self) -> int:
        """The iterations with steps of 1, in which the proposals are tuned and the variances are guarded."""
        return min(self.first_check, self.limit) // 4

    def step_size(self, iteration: int) -> float:
        """gamma_k."""
        return max(max(iteration - self.burn_in, 1) ** -0.6, self.least_step)

    def checkpoints(self) -> list[int]:
        """The iterations after which convergence is judged."""
        lengths = [min(self.first_check, self.limit)]
        while lengths[-1] < self.limit:
            lengths.append(min(lengths[-1] * 3 // 2 + 1, self.limit))
        return lengths

    def first_kept(self, length: int) -> int:
        """The first iteration whose draws are kept, in a run of this length."""
        return length // 3 + 1

    def allowed_error(self, length: int) -> float:
        """At the limit, half a standard error will do: that adds an eighth to an estimate's whole error."""
        return self.precision if length < self.limit else 0.5


Schedule = FixedSchedule | AutomaticSchedule
