"""The constants of the curve's prior and of the pilot fit."""

from dataclasses import dataclass

from snmmstudy.estimation.tuning.limits import number


@dataclass(frozen=True)
class CurvePrior:
    """The prior of f in `joint_saem`, and its sampler. `curves/prior.py` has the formulas.

    Distances are shares of the data's range, or of the period. Sizes are multiples of the pilot's height of f.
    """

    # The parts, each of which an ablation can leave out.
    rough_kernel: bool = True  # a slope with an exponential correlation suits a curve with corners
    gaussian_kernel: bool = True  # one with a Gaussian correlation suits a very smooth curve
    sparse_atoms: bool = True  # take a narrow peak, for which the whole smooth part would have to be rough

    # The constant.
    constant_sd: float = number(3.0, 1e-3)  # wide enough for the data to decide

    # The smooth part's knots.
    intervals_per_root_n: float = number(1.4)  # more data resolve more detail
    least_intervals: int = number(16, 4, 200)  # the prior does the smoothing, so spare knots do no harm
    most_intervals: int = number(40, 4, 200)  # a sweep's cost is cubic in them, and the sparse atoms take over
    few_times_intervals: int = number(10, 4, 200)  # few shared times allow one interval each, or else this many

    # Its kernels.
    shortest_range: float = number(0.04, 1e-3, 10)  # of the slope; about the distance between knots
    range_ratio: float = number(1.65, 1, 10)  # neighbouring ranges are alike enough for the sampler to pass between
    n_ranges: int = number(7, 1, 30)  # so the longest nearly spans the data
    random_walk_share: float = number(1e-4, 1e-10, 1)  # added to each kernel, it keeps the precision well conditioned
    probe_distance: float = number(0.1, 1e-3, 0.5)  # second differences over it have one variance in every kernel

    # Its hyperparameters.
    median_size: float = number(0.2, 1e-6)  # about that second difference for a single bump
    log_size_sd: float = number(2.5, 1e-3, 10)  # reaches from a nearly straight line to a jagged curve

    # The sparse atoms. At resolution r there are 2^r across the data.
    coarsest_resolution: int = number(5, 2, 10)  # anything wider is left to the smooth part
    finest_resolution: int = number(8, 2, 10)  # each further one doubles the atoms
    finest_smooth_resolution: int = number(6, 2, 10)  # where f is differentiated, narrow atoms would give wild slopes
    # The rows that each of the finest atoms needs. For a smooth f, only rows at distinct times count.
    rows_per_atom: float = number(1.5, 0.1)  # a cubic atom then spans six rows
    first_atom_odds: float = number(0.03, 1e-9)  # over those of a second: most curves need none
    most_counted_atoms: float = number(5.0, 1e-9)  # further atoms get no cheaper, or they would fit the noise
    # Where subjects share so few times that a peak could hide between two; see `JointSetup.has_wide_gaps`.
    wide_gaps_times: int = number(12, 0, 1000)  # with more, few peaks are narrow enough
    wide_gaps_correlation: float = number(0.15, 0, 1)  # of the pilot's successive residuals; atoms would fit more
    wide_gaps_atom_odds: float = number(3.0, 1e-9)  # of a first atom, since a calm look is then no evidence of calm
    wide_gaps_timing_sd: float = number(0.4, 0, 10)  # natural units; in the burn-in, so that subjects can find the peak
    group_size_divisor: float = number(4.0, 1e-3)  # with no smooth part, a group's share is Beta(1, size^2 / this)

    # The groups' differences from the common curve, under `curve_by`.
    difference_size: float = number(0.2, 1e-6)  # the prior's median; groups that share a model differ little
    difference_rank: int = number(20, 1, 200)  # functions in a difference; the common curve has the narrow detail

    # The sampler. These change how fast it mixes, and not what it converges to.
    first_sweeps: int = number(8, 1, 1000)  # of every atom, so that the effects never meet a half-built curve
    n_scanned: float = number(24.0, 1)  # unlikely atoms that a sweep looks at; all of them would be slow
    scan_boost: float = number(30.0)  # an atom with an inclusion probability over 1 / this is always looked at
    n_swaps: int = number(3, 0, 100)  # a sweep, since Gibbs steps seldom trade an atom for a similar one
    log_size_step: float = number(0.35, 0, 10)  # the proposal's SD, about the posterior's


@dataclass(frozen=True)
class PilotTuning:
    """The pilot fit, which gives the starting values."""

    search: bool = True  # for `joint_saem`'s rhythms, look far for each subject's phase, or it may take the wrong peak
    phase_search: bool = True  # for `joint_saem`, try covariates' effects on a grid: groups in antiphase would cancel
    submodel: bool = True  # for `joint_saem`, start from random levels alone if that scores higher

    search_pass: int = number(2, 0, 1000)  # from zero; by then the curve has a shape, and the variances are still wide
    first_stopping_pass: int = number(4, 0, 1000)  # from zero; the variances start wide, and take some to fall
    most_passes: int = number(30, 1, 1000)  # SAEM finishes the job
    tolerance: float = number(0.02, 0, 1)  # of sigma^2's relative change; a start need be no closer
    margin: float = number(0.25, 0, 10)  # the spline reaches this share of the range further, for the subjects' shifts
    first_noise_share: float = number(0.5, 1e-6, 1)  # of the unaligned residual variance; the effects explain the rest
    mode_iterations: int = number(2, 1, 100)  # a pass, since the curve is about to change
    difference_step: float = number(0.02, 1e-8, 1)  # in natural units; wide enough to step over the spline's ripples
    damping: float = number(0.5, 0, 1)  # of the fixed effects' step, which takes no account of the curve's moving too

    phase_df: float = number(4.0, 2.5, 100)  # of the spline in the phase search; with more it could fit groups apart
    phase_steps: int = number(6, 1, 100)  # natural units to either side, which reach antiphase
    decisive_misfit: float = number(0.75, 0, 1)  # a search that leaves less is followed; random groups leave 0.9
    phase_rounds: int = number(2, 1, 100)  # over the covariates, since each one's best value depends on the others'

    sparse_rows: float = number(2.0)  # a subject and random effect; with no more, the spline's detail is limited
    detail_ratio: float = number(1.3)  # alignment may add this much to the unaligned spline's degrees of freedom
    detail_allowance: int = number(7, 0, 100)  # always allowed if the times suffice, since unaligned data can look flat
    submodel_margin: float = number(4.0)  # of log-likelihood, by which another start must beat the aligned one
    unseen_sd: float = number(0.15, 1e-3, 10)  # natural units, of an effect that the submodel lacks; zero would stick
    least_height: float = number(0.3, 1e-6)  # of f, in noise SDs: a pilot that found no shape must not forbid one
