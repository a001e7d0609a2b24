"""Fit one replicate of a stored study again, to look into it: ``python -m snmmstudy.refit FOLDER REPLICATE``."""

import argparse
import sys
from pathlib import Path

from snmmstudy.cli.console import plain_errors
from snmmstudy.errors import InputError, check_choice


def main() -> None:
    """Refit with the study's own seeds, and write the data and the full report of a single fit."""
    parser = argparse.ArgumentParser(
        prog="snmmstudy refit",
        description=(
            "Fit one replicate of a study again. This runs any code that the folder names as a _target_ or a "
            "command, so use it only on a folder that you trust."
        ),
    )
    parser.add_argument("folder", type=Path, help="the study's results")
    parser.add_argument("replicate", type=int, help="as in estimates.csv")
    parser.add_argument("--method", help="by default, the study's first")
    parser.add_argument("--criterion", help="ml or reml; by default, the study's last")
    parser.add_argument("--config-dir", help="where the modules of your own _target_s are")
    arguments = parser.parse_args()
    sys.path += [arguments.config_dir] if arguments.config_dir else []
    with plain_errors():
        from snmmstudy.config.settings import SIMULATIONS
        from snmmstudy.estimation.estimator import MixedEffectsEstimator
        from snmmstudy.formats.tables import write_csv
        from snmmstudy.report import fit as report
        from snmmstudy.study import folders, replicate, simulation
        from snmmstudy.study.external import ExternalEstimator

        if folders.read_manifest(arguments.folder)["experiment"] not in (*SIMULATIONS, "power"):
            raise InputError(f"'{arguments.folder}' does not hold a simulation study")
        settings = folders.read_settings(arguments.folder)
        task = replicate.Task(
            arguments.replicate, arguments.method or settings.methods[0], arguments.criterion or settings.criteria[-1]
        )
        check_choice("method", task.method, settings.methods)
        check_choice("criterion", task.criterion, settings.criteria)
        if not 0 <= task.replicate < settings.replicates:
            raise InputError(
                f"the replicates of this study run from 0 to {settings.replicates - 1}, not to {task.replicate}"
            )
        folder = arguments.folder / "refits" / "-".join(map(str, task))
        folder.mkdir(parents=True, exist_ok=True)
        study = simulation.study_of(settings)
        frame = study.simulate(task.replicate)
        write_csv(frame, folder / "data.csv")
        fit = study.refit(task, frame)  # a method that raises shows its traceback, which is the point
        if isinstance(fit, MixedEffectsEstimator):
            fit.save(folder / "fit.zip")
            print(report.write(folder, {task.method: fit}, f"replicate {task.replicate}", settings.level))
        elif isinstance(fit, ExternalEstimator):
            print(f"{fit.parameters_.to_string(index=False)}\nThe data are in {folder}")
        else:
            print(f"{fit.fixed_effects_}\n{fit.covariance_}\nsigma2 = {fit.sigma2_}\nThe data are in {folder}")


if __name__ == "__main__":
    main()
