"""The constants of SAEM's schedule and of the choice of the noise."""

from dataclasses import dataclass

from snmmstudy.estimation.tuning.limits import number


@dataclass(frozen=True)
class NoiseSelection:
    """How ``noise="auto"`` chooses, and how outliers are told from signal."""

    # Multiplies each kernel's and variance function's own penalty. At zero the largest likelihood wins.
    penalty_scale: float = number(1.0)
    # Noise that is not white in one way seldom is in the other, so where the variance changes, a kernel costs less.
    pair_discount: float = number(3.0)
    # The log-likelihood that heavy tails must gain. Normal noise seldom passes it.
    tails_penalty: float = number(6.0)
    # The same for a factor on each subject's SD.
    subjects_penalty: float = number(4.0)
    # The same for another scale of the response under `auto`; the user's own units are easier to read.
    scale_penalty: float = number(4.0)
    # With this gain by the logarithm, a fit on the user's own scale warns.
    scale_warning: float = number(20.0)
    # The prior SD of a change in Gamma's log SDs during a choice. It keeps a variance from zero, which absorbs EM.
    covariance_drift: float = number(1.0, least=0.01)
    # So many subjects and rows suffice to choose. With more, an early iteration's least misfit would look real.
    enough_subjects: int = number(500, least=1)
    enough_rows: int = number(10_000, least=1)
    # A deleted residual of more robust SDs than this is a suspect: one normal row in 2000 is.
    suspect_size: float = number(3.5, least=1)
    # Before the fit, a row this many robust SDs from its neighbours is set aside, since it would bend the pilot.
    gross_size: float = number(5.0, least=1)
    # So many such rows are ignored in a choice of the noise. More would hide a variance that changes.
    most_ignored: int = number(2)


@dataclass(frozen=True)
class ScheduleTuning:
    """SAEM's automatic schedule, and the events of the burn-in."""

    # The iterations before convergence is first judged. A known function's are cheap, so it takes more.
    first_check: int = number(240, least=8)
    first_check_known: int = number(600, least=8)
    # With few rows a subject, the effects and a drawn f pin each other. The run is then up to this many times longer.
    most_slowness: float = number(3.0, least=1, most=25)
    # The Monte Carlo error aimed at, as a share of the standard error. A fifth adds 2% to an estimate's whole error.
    precision: float = number(0.2, least=1e-3)
    precision_known: float = number(0.1, least=1e-3)
    # At the limit on iterations this share will do. A half adds an eighth.
    last_precision: float = number(0.5, least=1e-3)
    # Steps fall as this power of the iteration. Averaging the iterates needs one between 0.5 and 1.
    step_decay: float = number(0.6, most=1)
    # At first they stop at the subjects of all chains over this number, since many subjects give a quiet statistic...
    subjects_for_full_steps: int = number(250, least=1)
    # ...but never below this, or EM would crawl.
    least_step: float = number(0.2, least=1e-3, most=1)
    # Where f is drawn, no variance falls below this share of its standard error, which the data cannot tell from zero.
    negligible_variance: float = number(0.1, least=1e-9, most=1)
    # The iterations between two fittings of the proposals to theta, each of which costs about an iteration.
    proposal_interval: int = number(10, least=2)
    # The events, in twelfths of the burn-in. Atoms wait until the effects have forgotten any detail of the pilot's.
    atoms_from: int = number(2, most=12)
    # The noise and Gamma are refitted together when the curve has its detail, and once more as the burn-in ends.
    second_choice: int = number(6, most=12)
    # The iterations between two noise steps. One costs as much as all the rest of an iteration, and moves further.
    noise_interval: int = number(4, least=1)
    # Where departures and Gamma step together: the share of a scoring step that is taken, since a whole one overshoots;
    joint_step_share: float = number(0.5, least=1e-3, most=1)
    # and the prior SD of the step in Gamma's log SDs, which keeps a variance from leaping to zero.
    joint_step_drift: float = number(2.0, least=0.01)
    # There, an effect's SD is pushed up below this many natural units. Or one real fit in fifteen never settles.
    small_sd: float = number(0.4, least=1e-6)
