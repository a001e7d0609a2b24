"""Fit one replicate of a stored study again, to look into it: ``python -m snmmstudy.refit FOLDER REPLICATE``."""

import argparse
import re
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
    parser.add_argument("--point", default="", help="of a study's grid, such as 'n=10, shift=0'; by default, the first")
    parser.add_argument("--config-dir", help="where the modules of your own _target_s are")
    arguments = parser.parse_args()
    sys.path += [arguments.config_dir] if arguments.config_dir else []
    with plain_errors():
        from snmmstudy.config.experiments import EXPERIMENTS
        from snmmstudy.runs import folders
        from snmmstudy.study.store import Task

        manifest = folders.read_manifest(arguments.folder)
        if not manifest["settings"]:
            raise InputError(f"'{arguments.folder}' holds a study that was run from Python; use its method replay")
        if "refit" not in EXPERIMENTS[manifest["experiment"]].steps:
            raise InputError(f"'{arguments.folder}' does not hold a simulation study that one command ran")
        settings = folders.read_settings(arguments.folder)
        task = Task(
            arguments.replicate, arguments.method or settings.methods[0], arguments.criterion or settings.criteria[-1]
        )
        check_choice("method", task.method, settings.methods)
        check_choice("criterion", task.variant, settings.criteria)
        if not 0 <= task.replicate < settings.replicates:
            raise InputError(
                f"the replicates of this study run from 0 to {settings.replicates - 1}, not to {task.replicate}"
            )
        task = task._replace(variant=arguments.point) if settings.generator else task
        folder = arguments.folder / "refits" / re.sub(r"[^\w.=-]+", "_", "-".join(filter(None, map(str, task))))
        print(settings.experiment.step("refit")(settings, task, folder))


if __name__ == "__main__":
    main()
