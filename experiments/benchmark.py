"""Speed and scale, as ratios measured in one run on one thread.

Usage: python experiments/benchmark.py FOLDER [--data DIR] [--suite DIR] [--only NAME ...]

The rows against R need `Rscript` with the packages assist, saemix, sitar and mgcv. --data holds theophylline.csv and
berkeley_girls.csv, and --suite the data sets of real_data.py. A row that lacks something
says so, and is left out.
"""

import argparse
import json
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import baseline
import framework
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from snmmstudy import NLME, SNMM
from snmmstudy.formats.style import PALETTE, panels, styled
from snmmstudy.paper import replicate
from snmmstudy.paper.truth import simulate
from snmmstudy.report.page import Page
from snmmstudy.run import compose

HERE = Path(__file__).parent
ONE_THREAD = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


class Missing(Exception):
    """A peer or a data set is not there."""


def timed(work):
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def fitter(settings, method):
    """A function that fits replicate r; the kernels are loaded before it is returned."""
    frames = [simulate(settings, r) for r in range(settings.replicates)]

    def fit(r):
        return replicate.Simulated(settings).refit(replicate.Task(r, method, "reml"), frames[r])

    fit(0)
    return fit, frames


def row(work, against, ours, theirs):
    return {"Work": work, "Against": against, "Ours (s)": ours, "Theirs (s)": theirs, "Times faster": theirs / ours}


def through_the_command(*words, env=ONE_THREAD, cwd=None):
    """The seconds of a whole run, from the start of Python to the finished report."""
    with tempfile.TemporaryDirectory() as folder:
        call = [sys.executable, "-m", "snmmstudy.run", *words, f"output_dir='{folder}'"]
        return timed(lambda: subprocess.run(call, env=env, cwd=cwd, capture_output=True, check=True))


def against_baseline(_):
    """205 replicates less 5. The baseline is timed before and after, in case the machine's speed changes."""
    settings = compose(["+experiment=semiparam"])
    responses = [simulate(settings, r)["response"].to_numpy().reshape(10, 20) for r in range(6)]

    def plain():
        return timed(lambda: [baseline.fit(y, np.random.default_rng(0)) for y in responses]) / len(responses)

    rows, before = [], plain()
    for name in ("lasso_saem", "joint_saem"):
        words = ["+experiment=semiparam", f"methods=[{name}]", "n_jobs=1"]
        _, few, many = (through_the_command(*words, f"replicates={n}") for n in (1, 5, 205))
        theirs = (before + (before := plain())) / 2
        rows.append(row(f"{name}, second study, through the command", "baseline.py", (many - few) / 200, theirs))
    return rows


def install_wheel(folder):
    """Build this checkout's wheel and install it in a folder; return the environment in which Python finds it."""
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", folder]
    subprocess.run([*pip, HERE.resolve().parent], check=True, capture_output=True)
    return ONE_THREAD | {"PYTHONPATH": str(folder), "NUMBA_CACHE_DIR": str(folder / "cache")}


def start_up(paths):
    """From a file to its report, from an installed wheel in an empty folder: once cold, and five times warm."""
    real_data(paths.data, "berkeley_girls.csv")
    words = ["+experiment=fit", f"data.path='{paths.data.resolve() / 'berkeley_girls.csv'}'", "model=sitar"]
    words += ["data.subject=id", "data.time=age", "data.response=height"]
    imports = [sys.executable, "-c", "import hydra, numba, pandas, scipy, seaborn"]
    with tempfile.TemporaryDirectory() as installed, tempfile.TemporaryDirectory() as empty:
        env = install_wheel(Path(installed))
        importing = partial(subprocess.run, imports, env=env, check=True)
        importing()
        # In turn, in case the machine's speed changes.
        (cold, _), *turns = [(through_the_command(*words, env=env, cwd=empty), timed(importing)) for _ in range(6)]
    warm, theirs = np.mean(turns, axis=0)
    against = "importing its five largest libraries"
    return [
        row("Berkeley girls, from a wheel to the report", against, warm, theirs),
        row("the same, with an empty cache", against, cold, theirs),
    ]


def against_mgcv(paths):
    """The default fit, and one with white noise, on each real data set; geometric means."""
    seconds = []
    for name, model in real_data(paths.suite, "sets.csv")[["set", "model"]].to_numpy():
        frame = real_data(paths.suite, f"{name}.csv")[["subject", "time", "response"]]
        fits = [SNMM(model, noise=noise, random_state=0, verbose=False) for noise in ("auto", "white")]
        if not seconds:
            fits[0].fit(frame)
        seconds.append([*(timed(partial(fit.fit, frame)) for fit in fits), r_seconds("mgcv", frame)])
    ours, white, theirs = np.exp(np.log(seconds).mean(axis=0))
    work = f"default fit, {len(seconds)} real data sets"
    return [row(work, "R mgcv::bam", ours, theirs), row(work, "noise=white", ours, white)]


def r_seconds(package, frame):
    """The mean seconds of a fit by `peers.R`, without R's start-up."""
    if not shutil.which("Rscript"):
        raise Missing("Rscript")
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(Path(folder, "data.csv"), index=False)
        done = subprocess.run(
            ["Rscript", HERE.resolve() / "peers.R", package], cwd=folder, env=ONE_THREAD, capture_output=True, text=True
        )
    if done.returncode:
        raise Missing(f"a working {package} in R")
    return float(done.stdout.split()[-1])


def against_assist(_):
    rows = []
    for name, label in (("parametric", "first"), ("semiparam", "second")):
        fit, frames = fitter(compose([f"+experiment={name}", "replicates=10"]), "snm")
        theirs = r_seconds("assist", pd.concat(frames, keys=range(10), names=["replicate"]).reset_index(0))
        rows.append(
            row(f"snm, {label} study", "R assist::snm", timed(lambda fit=fit: list(map(fit, range(10)))) / 10, theirs)
        )
    return rows


def real_data(folder, name):
    if folder is None or not (folder / name).exists():
        raise Missing(f"{name} in --data or --suite")
    return pd.read_csv(folder / name)


def repeated(estimator, frame, *columns):
    estimator.fit(frame, *columns)
    return np.mean([timed(lambda s=s: estimator.set_params(random_state=s).fit(frame, *columns)) for s in range(5)])


def one_compartment(t, ka, V, CL, Dose):
    return Dose * ka / (V * ka - CL) * (np.exp(-CL / V * t) - np.exp(-ka * t))


def against_saemix(paths):
    frame, start = real_data(paths.data, "theophylline.csv"), {"ka": 1, "V": 20, "CL": 0.5}
    ours = NLME(
        one_compartment, start, criterion="ml", lognormal=list(start), n_iterations=400, burn_in=300, n_chains=5
    )
    # In turn, in case the machine's speed changes.
    turns = [(repeated(ours, frame, "Id", "Time", "Concentration"), r_seconds("saemix", frame)) for _ in range(3)]
    return [row("NLME by SAEM, Theophylline", "R saemix", *np.mean(turns, axis=0))]


def against_sitar(paths):
    frame = real_data(paths.data, "berkeley_girls.csv")
    theirs = r_seconds("sitar", frame)
    return [
        row(
            "default sitar fit, Berkeley girls",
            "R sitar",
            repeated(SNMM("sitar"), frame, "id", "age", "height"),
            theirs,
        )
    ]


_SUMMARY = """
import json, resource, sys, time
from pathlib import Path
from snmmstudy import load_results
started, extra = time.perf_counter(), {}
load_results(sys.argv[2])
"""
_FITS = """
import json, resource, sys, time
from pathlib import Path
from snmmstudy.cli import pipeline
from snmmstudy.run import compose
from snmmstudy.paper import replicate
from snmmstudy.paper import simulation
mode, folder, *words = sys.argv[1:]
settings, extra = compose(["+experiment=semiparam", *words]), {}
simulation.check(settings, None)
frame, started = replicate.Simulated(settings).simulate(0), time.perf_counter()
if mode == "fit":
    fit = replicate.Simulated(settings).refit(replicate.Task(0, "joint_saem", "reml"), frame)
    extra = {"iterations": fit.n_iter_, "converged": fit.converged_}
elif mode == "fits":
    simulation.run(settings, None, Path(folder))
else:
    pipeline.execute(pipeline.Plan(settings), Path(folder))
"""
_MEASURED = """
seconds = time.perf_counter() - started
if sys.platform == "linux":
    # Here ru_maxrss starts at the parent's peak, while VmHWM starts afresh with each program.
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    kilobytes = int(status["VmHWM"].removesuffix("kB"))
else:
    largest = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    kilobytes = largest / 2**10 if sys.platform == "darwin" else largest
print(json.dumps({"seconds": seconds, "megabytes": kilobytes / 2**10, **extra}))
"""


def in_new_process(mode, *words):
    """Seconds and peak memory of one fit, of a study's fits, or of a whole study with its report."""
    with tempfile.TemporaryDirectory() as folder:
        if mode == "summary":
            framework.store_rows(Path(folder), int(*words))
        done = subprocess.run(
            [sys.executable, "-c", (_SUMMARY if mode == "summary" else _FITS) + _MEASURED, mode, folder, *words],
            env=ONE_THREAD,
            capture_output=True,
            text=True,
            check=True,
        )
    return json.loads(done.stdout.splitlines()[-1])


def workers(_):
    one, two = (in_new_process("fits", "replicates=60", f"n_jobs={n}")["seconds"] for n in (1, 2))
    return [row("second study's fits, 60 replicates, two workers", "one worker", two, one)]


def against_frameworks(_):
    """What a study costs around fits that take no time; seconds a thousand fits."""
    ours, bare = framework.ours(), framework.bare_loop()
    rows = [row("1,000 trivial fits of a Study, stored", "a bare joblib loop", ours, bare)]
    return [
        *rows,
        row("the same", "R SimDesign, not stored", ours, r_seconds("SimDesign", pd.DataFrame({"n": [10_000]}))),
    ]


def scaling(page):
    sizes = {"subjects": (100, 1000, 10_000), "replicates": (100, 1000)}
    rows = [
        {"of": "subjects", "size": n, **in_new_process("fit", "methods=[joint_saem]", f"design.n_subjects={n}")}
        for n in sizes["subjects"]
    ]
    rows += [
        {"of": "replicates", "size": n, **in_new_process("study", "methods=[snm]", f"replicates={n}", "n_jobs=2")}
        for n in sizes["replicates"]
    ]
    rows += [{"of": "stored rows", "size": n, **in_new_process("summary", str(n))} for n in (1000, 100_000, 1_000_000)]
    table = pd.DataFrame(rows).astype({"iterations": "Int64"})
    table["time over that of 1000"] = table["seconds"] / table["of"].map(
        table.query("size == 1000").set_index("of")["seconds"]
    )
    page.heading("Scale")
    caption = (
        "One default fit with 20 points a subject; and a whole snm study on two workers, with its report; and the "
        "summary of a Study's stored rows. Memory is the main process's peak."
    )
    page.table("scaling", caption, table, printed=True)
    with styled():
        figure, axes = panels(3, 3, 2.8)
        for panel, (name, own) in zip(axes, table.groupby("of", sort=False), strict=True):
            panel.loglog(
                own["size"], own["size"] * (own["seconds"] / own["size"]).iloc[-1], "--", color="black", linewidth=0.8
            )
            panel.loglog(own["size"], own["seconds"], "o-", color=PALETTE[0])
            panel.set(xlabel=name, ylabel="seconds")
            panel.tick_params(which="minor", labelbottom=False, labelleft=False)
            for axis in (panel.xaxis, panel.yaxis):
                axis.set_major_formatter("{x:g}")
        page.figure("scaling", "Time against size. The dashed lines are proportional.", figure)


RATIOS = {
    "baseline": against_baseline,
    "assist": against_assist,
    "saemix": against_saemix,
    "sitar": against_sitar,
    "workers": workers,
    "mgcv": against_mgcv,
    "start-up": start_up,
    "framework": against_frameworks,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    for name in ("--data", "--suite"):
        parser.add_argument(name, type=Path)
    parser.add_argument("--only", nargs="+", choices=[*RATIOS, "scaling"], default=[*RATIOS, "scaling"])
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    page, rows = Page(arguments.folder, "Speed and scale"), []
    page.text(
        f"Measured in one run on {os.cpu_count()} {platform.machine()} cores, Python {platform.python_version()}, one "
        "thread a process."
    )
    page.heading("Speed")
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        for name in [name for name in RATIOS if name in arguments.only]:
            try:
                rows += RATIOS[name](arguments)
            except Missing as lack:
                page.bullets([f"Not measured, for lack of {lack}."], warning=True)
    if rows:
        page.table(
            "speed",
            "Mean seconds. Only the rows from a wheel include start-up and compilation.",
            pd.DataFrame(rows),
            printed=True,
        )
    if "scaling" in arguments.only:
        scaling(page)
    print(page.write())


if __name__ == "__main__":
    main()
