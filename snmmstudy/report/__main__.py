"""Rebuild a folder's tables and figures with no fitting: ``python -m snmmstudy.report FOLDER``."""

import argparse
import sys
import warnings
from pathlib import Path

from snmmstudy.cli.console import plain_errors


def main() -> None:
    """Rebuild the folder's report, and those of the folders within a sweep or `paper`."""
    parser = argparse.ArgumentParser(prog="snmmstudy report", description="Rebuild a report with no fitting.")
    parser.add_argument("folder", type=Path, help="the results of a run")
    parser.add_argument("--config-dir", help="where the module of your own model's _target_ is, for --trust")
    parser.add_argument("--trust", action="store_true", help="run the code of the folder's own model, to draw it all")
    arguments = parser.parse_args()
    sys.path += [arguments.config_dir] if arguments.config_dir else []
    with plain_errors():
        from snmmstudy.report.build import build
        from snmmstudy.runs import results
        from snmmstudy.study import manifests
        from snmmstudy.study.results import Unfinished

        with warnings.catch_warnings(action="ignore"):  # the sweep's own report says what it leaves out
            parts = [part for part, _ in results.parts(arguments.folder)]
        for folder in [*parts, arguments.folder]:
            try:
                with manifests.locked(folder):
                    print(build(folder, arguments.trust))
            except Unfinished as error:
                if folder not in parts:
                    raise
                print(f"warning: no report for one part: {error}", file=sys.stderr)


if __name__ == "__main__":
    main()
