"""A simulated survey of 33,000 people with ragged ages and register deaths, bridged, beside R msm."""

import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import peers
from tools import best_times, extra_peak, in_fresh_process, report

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))
from tests import designs

FORMULA = "origin * (age + sex + educ + race + smoke) + I(age**2)"
OPTIONS = {"alive_until": "closes", "gaps": "bridge", "deaths": "exact", "weights": "w"}
BORN = 43_000
GIGABYTE = 1e9
MSM = """
d <- read.csv(commandArgs(TRUE)[1])
d$years <- (d$age - 70) / 10
seconds <- system.time(fit <- msm::msm(
  code ~ age, id, d, qmatrix = rbind(c(0, 0.03, 0.01), c(0.2, 0, 0.07), 0), deathexact = 3,
  censor = 99, censor.states = 1:2, covariates = ~ years + sex + educ + race + smoke,
  control = list(fnscale = 10000, maxit = 1000)
))[["elapsed"]]
cat(seconds)
"""


def survey(born=BORN):
    rng = np.random.default_rng(1)
    people = {
        "sex": rng.choice(["female", "male"], born),
        "educ": rng.choice(["low", "medium", "high"], born),
        "race": rng.choice([*"abc"], born),
        "smoke": rng.binomial(1, 0.3, born),
        "w": rng.lognormal(0, 0.5, born),
    }
    frailty = np.exp(0.4 * (people["sex"] == "male") + 0.6 * people["smoke"] - 0.4)
    lives = designs.Lives.simulate(born, rng, frailty)
    df = designs.survey(
        lives, rng, waves=12, gap=(1.5, 2.6), missed=0.12, dropout=0.04, entry=(50, 88)
    )
    return df.assign(**{name: values[df["id"]] for name, values in people.items()})


def case(born, step):
    """The seconds and the peak memory of a fit, in a process of its own."""
    df, seconds = survey(born), []
    survey(500).dtms.fit("age", step=1, **OPTIONS)  # lazy imports are not the job's

    def job():
        start = time.perf_counter()
        df.dtms.fit(FORMULA, step=step, **OPTIONS)
        seconds.append(time.perf_counter() - start)

    peak = extra_peak(job)
    job()
    return min(seconds), peak


def run():
    df, statsmodels = survey(), peers.statsmodels_job()
    model = df.dtms.fit(FORMULA, step=1, **OPTIONS)
    print(f"{df['id'].nunique():,} people, {len(df):,} rows and {model.nobs:,} pairs.")
    s, yearly, refits = best_times(
        statsmodels,
        lambda: df.dtms.fit(FORMULA, step=1, **OPTIONS),
        lambda: model.bootstrap(10, rng=1),
        repeats=4,
    )
    report("statsmodels MNLogit, clustered (S)", s, unit="seconds")
    report("a fit with clustered errors, yearly steps", yearly / s, 4, "S")
    report("one bootstrap refit, yearly steps", refits / 10 / s, 0.6, "S")
    (one, memory), (monthly, peak), (ten, more) = (
        in_fresh_process("ragged", "case", *each)
        for each in ((BORN, 1), (BORN, 1 / 12), (10 * BORN, 1))
    )
    report("the fit with monthly steps", monthly / s, 35, "S")
    report("  extra peak memory", peak / GIGABYTE, 1, "GB", f"(yearly {memory / GIGABYTE:.2f})")
    report("ten times the people, yearly", ten / one, 12, "x the time")
    report("  extra peak memory", more / memory, unit="x")
    msm(survey(BORN // 10))


def msm(df):
    if shutil.which("Rscript") is None:
        return
    last = df.drop_duplicates("id", keep="last").query("state != 'dead' and closes > age")
    rows = df.assign(code=df["state"].cat.codes + 1)
    rows = pd.concat([rows, last.assign(age=last["closes"], code=99)]).sort_values(["id", "age"])
    with tempfile.TemporaryDirectory() as folder:
        rows.to_csv(Path(folder, "panel.csv"))
        command = ["Rscript", "-e", MSM, Path(folder, "panel.csv")]
        done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        print("R's msm did not run:", done.stderr.strip())
        return
    ours = best_times(
        *(lambda k=k: df.dtms.fit(FORMULA, step=k, **OPTIONS) for k in (1, 1 / 12)), repeats=2
    )
    theirs = float(done.stdout.split()[-1])
    report("R msm on a tenth of the people", theirs, unit="seconds")
    for name, seconds in zip(("yearly", "monthly"), ours, strict=True):
        report(
            f"  tidydtms on those, {name}",
            seconds / theirs,
            unit="x msm",
            note=f"({seconds:.2f} s)",
        )
