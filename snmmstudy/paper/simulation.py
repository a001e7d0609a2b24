"""One of the paper's simulations: check it, and hand its fits to `study`'s runner."""

from pathlib import Path

import numpy as np

from snmmstudy.config.settings import Settings
from snmmstudy.errors import InputError
from snmmstudy.estimation.estimator import MixedEffectsEstimator
from snmmstudy.estimation.inputs.columns import Names
from snmmstudy.estimation.inputs.cycles import LEAST_TIMES
from snmmstudy.estimation.inputs.observations import check_fittable, gather
from snmmstudy.formats.tables import write_csv
from snmmstudy.paper import results
from snmmstudy.paper.replicate import Replicates, Simulated
from snmmstudy.paper.stopping import StoppingRule
from snmmstudy.paper.truth import Yardstick, check_effects, simulate
from snmmstudy.runs.plugins import depends_of, locate
from snmmstudy.study import runner
from snmmstudy.study.external import ExternalEstimator
from snmmstudy.study.fingerprints import Fingerprint, changes, fingerprint, is_comparable
from snmmstudy.study.store import Store, Task


def check(settings: Settings, data: None) -> None:
    """Build everything once, so that a fault in the settings shows before any fitting."""
    _check_truth(settings)
    for method in settings.methods:  # so Numba also compiles here, once, and not in every worker
        Simulated(settings).rehearse(method)


def _check_truth(settings: Settings) -> None:
    check_effects(settings)
    try:
        with np.errstate(all="ignore"):
            frame, yardstick = simulate(settings, 0), Yardstick.of(settings)
    except (TypeError, IndexError, ArithmeticError) as error:
        raise InputError(f"the true curve must be a function of a NumPy array: {error}") from None
    if not (np.isfinite(frame["response"]).all() and np.isfinite(yardstick.truth).all()):
        raise InputError(
            "the true curve is not finite at some shifted times; it must be defined beyond the design's range"
        )
    check_fittable(gather(frame, Names("subject", "time", "response")), LEAST_TIMES)


def run(settings: Settings, data: None, folder: Path) -> None:
    """Fit and store what is missing."""
    run_replicates(Simulated(settings), folder)


def refit(settings: Settings, task: Task, folder: Path) -> str:
    """Repeat one fit."""
    return show_replicate(Simulated(settings), task, folder)


def run_replicates(study: Replicates, folder: Path) -> None:
    """Until the targets or the last replicate are reached."""
    settings = study.settings
    methods = {method: _fingerprint(study, method) for method in settings.methods}
    running = settings.n_jobs, settings.dask.address, settings.time_limit, settings.redo or ()
    request = runner.Request(settings.replicates, methods, settings.criteria, *running)
    with Store(folder, writable=True) as store:
        store.context = study.context() | {"code": _code_of_the_truth(settings, store)}
        rule = StoppingRule(settings, list(study.truth), study.terms)

        def is_enough(count: int) -> bool:
            so_far = (row for row in results.rows_of(store) if row["replicate"] < count)
            return rule.is_met(results.tabulate(so_far, settings, list(study.truth), study.terms))

        runner.run(study, store, request, is_enough if settings.targets else None)


def _fingerprint(study: Replicates, method: str) -> Fingerprint:
    """A built-in method has none: the folder's settings and version stand for it."""
    settings = study.settings
    if not settings.experiment.takes_own_methods or method not in settings.estimators:
        return {}
    entry = settings.estimators[method]
    return fingerprint(study.build(method, "reml", np.random.default_rng(0)), depends_of(entry))


def _code_of_the_truth(settings: Settings, store: Store) -> dict[str, Fingerprint]:
    """The fingerprints of any model or curve in Python, which must be those of the stored fits."""
    entries = [entry for entry in (settings.model, settings.curve) if isinstance(entry, dict)]
    code = {entry["_target_"]: fingerprint(locate(entry)) for entry in entries}
    for name, old in store.context.get("code", {}).items():
        if name in code and is_comparable(old, code[name]) and changes(old, code[name]) and next(store.items(), None):
            raise InputError(
                f"'{store.path.parent}' holds fits of other data, as {name} has changed; set another output_dir"
            )
    return code


def show_replicate(study: Replicates, task: Task, folder: Path) -> str:
    """Write one data set, and fit it. A method that raises shows its traceback, which is the point."""
    from snmmstudy.report import fit as report  # workers never need its libraries

    frame = study.simulate(task.replicate)
    folder.mkdir(parents=True, exist_ok=True)
    write_csv(frame, folder / "data.csv")
    print(f"The data are in {folder}")
    fit = study.refit(task, frame, folder)
    if isinstance(fit, MixedEffectsEstimator):
        fit.save(folder / "fit.zip")
        return report.write(folder, {task.method: fit}, f"replicate {task.replicate}", study.settings.level)
    if isinstance(fit, ExternalEstimator):
        return str(fit.parameters_.to_string(index=False))
    return f"{fit.fixed_effects_}\n{fit.covariance_}\nsigma2 = {fit.sigma2_}"
