"""Regenerate reports/: the paper, the sweeps and the benchmark, as Markdown with PNG figures.

Usage: python experiments/regenerate.py [--data DIR] [--suite DIR] [--work DIR] [--only NAME ...]

--data holds auction.csv, theophylline.csv and berkeley_girls.csv; without it the auction data are downloaded. See
benchmark.py for --suite. The report r_mgcv needs R with mgcv.
The runs go to a new folder; name one with --work to be able to resume.
"""

import argparse
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from omegaconf import OmegaConf

HERE = Path(__file__).resolve().parent
REPORTS = HERE.parent / "reports"
RUN = [sys.executable, "-m", "snmmstudy.run"]
SWEEPS = sorted(path.stem for path in (HERE / "sweep").glob("*.yaml"))


def commands(work, arguments):
    data = arguments.data
    yield "paper", [*RUN, "+experiment=paper", *([f"data.path='{data / 'auction.csv'}'"] if data else [])]
    yield "joint", [*RUN, "+experiment=semiparam", "methods=[joint_saem]", "replicates=400", "seed=2"]
    yield "r_mgcv", [*RUN, "--config-dir", "examples/r_methods", "+experiment=semiparam", "+rival=mgcv"]
    for name in SWEEPS:
        sweep = ["--config-dir", HERE, "+experiment=semiparam", f"+sweep={name}", "point_reports=false"]
        yield f"sweeps/{name}", [*RUN, *sweep]
    yield "robustness", [*RUN, "+experiment=robustness"]
    yield "calibration", [sys.executable, HERE / "calibration.py", work / "calibration"]
    if arguments.suite:
        yield "real_data", [sys.executable, HERE / "real_data.py", work / "real_data", arguments.suite]
        yield "placebo", [sys.executable, HERE / "placebo.py", work / "placebo", arguments.suite]
        yield "guards", [sys.executable, HERE / "ablation.py", work / "guards", "--suite", arguments.suite]
    paths = [f"--{name}={path}" for name in ("data", "suite") if (path := getattr(arguments, name))]
    yield "benchmark", [sys.executable, HERE / "benchmark.py", work / "benchmark", *paths]


def publish(source, target):
    """Copy a page and its figures. A sweep's points stay behind."""
    shutil.rmtree(target, ignore_errors=True)
    target.mkdir(parents=True)
    text = (source / "report.md").read_text(encoding="utf-8")
    text = re.sub(r"- \[The full report under.*\n", "", text)
    text = re.sub(r"## For LaTeX\n.*", "", text, flags=re.DOTALL)  # that folder stays behind too
    text = re.sub(r"## Points\n.*?(?=## )", "", text, flags=re.DOTALL)
    for part in re.findall(r"\]\((\w+)/report\.md\)", text):
        publish(source / part, target / part)
    for figure in re.findall(r"\]\((figures/.+?)\)", text):
        (target / "figures").mkdir(exist_ok=True)
        shutil.copyfile(source / figure, target / figure)
    (target / "README.md").write_text(text.replace("/report.md)", "/README.md)"), encoding="utf-8")


def frame(page, question, answer):
    """Open a published page with its question, and end it with its answer."""
    title, body = page.read_text(encoding="utf-8").split("\n", 1)
    page.write_text(f"{title}\n\n{question}\n{body.rstrip()}\n\n## Answer\n\n{answer}\n", encoding="utf-8")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name in ("--data", "--suite", "--work"):
        parser.add_argument(name, type=lambda text: Path(text).resolve())
    parser.add_argument("--only", nargs="+", default=[""], help="prefixes, such as paper, sweeps or sweeps/gamma")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        work = arguments.work or Path(scratch)
        for name, command in commands(work, arguments):
            if name.startswith(tuple(arguments.only)):
                folder = [f"output_dir='{work / name}'"] * (command[:3] == RUN)
                subprocess.run(command + folder, check=True, cwd=HERE.parent)
                publish(work / name, REPORTS / name)
                for page, texts in OmegaConf.load(HERE / "questions.yaml").items():
                    if f"{page}/".startswith(f"{name}/"):
                        frame(REPORTS / page / "README.md", **texts)


if __name__ == "__main__":
    main()
