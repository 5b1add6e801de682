"""tidydtms beside statsmodels, scikit-learn and R's nnet, on about 100,000 transitions."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from statsmodels.discrete.discrete_model import MNLogit
from tools import SHARED, best_times, report, work_panel

import tidydtms

FORMULA = "age + I(age**2) + gender"
REWARDS = [
    "lexp",
    "epis",
    "ncnt",
    "xcnt",
    "stab",
    "mdur",
    "maan",
    "maax",
    "maab",
    "mais",
    "ncnt1",
    "xcnt1",
    "maan1",
    "maax1",
]
NNET = """
d <- read.csv(commandArgs(TRUE)[1])
d$age <- (d$age - 75) / 10
seconds <- system.time(fit <- nnet::multinom(
  destination ~ origin + age + I(age^2) + gender, d, trace = FALSE, maxit = 1000, reltol = 1e-12
))[["elapsed"]]
cat(seconds, format(-fit$deviance / 2, digits = 12))
"""


def design(transitions, *covariates):
    """A ready design matrix without intercept, with age centred as a careful user would have it."""
    origin = pd.get_dummies(transitions["origin"], drop_first=True)
    age = (transitions["age"] - 75) / 10
    return np.column_stack([origin, age, age**2, transitions[list(covariates)]]).astype(float)


def check(peer, theirs, ours):
    if abs(theirs - ours) > 1e-6 * abs(ours):
        raise SystemExit(f"The log-likelihoods differ: {peer} {theirs}, tidydtms {ours}.")


def statsmodels_job():
    """S: statsmodels' clustered fit alone, on a ready design matrix."""
    transitions = work_panel()[0].dtms.transitions()
    outcome = pd.factorize(transitions["destination"])[0]
    x = np.column_stack([np.ones(len(transitions)), design(transitions, "gender")])
    clusters = {"groups": transitions["id"].to_numpy()}
    return lambda: MNLogit(outcome, x).fit(disp=False, cov_type="cluster", cov_kwds=clusters)


def run():
    (df, source), statsmodels = work_panel(), statsmodels_job()
    transitions = df.dtms.transitions()
    print(f"{len(transitions):,} transitions of {source}. S is statsmodels' clustered fit of them.")

    def main_job():
        df.dtms.fit(FORMULA)
        return df.dtms.rewards(REWARDS, by="gender")

    model = df.dtms.fit(FORMULA)
    check("statsmodels", statsmodels().llf, model.loglik)
    jobs = {
        "DataFrame to 14 rewards by gender, clustered errors": (main_job, 0.11),
        "500 block-bootstrap refits and lexp by gender": (
            lambda: model.bootstrap(500, rng=1).rewards(by="gender"),
            0.8,
        ),
        "time-in-state distributions of all states, with errors": (
            lambda: model.distribution("time_in_state", by="gender"),
            1,
        ),
    }
    if (SHARED / "cav.csv").exists():
        cav = pd.read_csv(SHARED / "cav.csv")
        jobs["cav data, bridged, from DataFrame to lexp"] = (
            lambda: cav.dtms.fit("age", id="PTNUM", step=1).rewards(base_age=40, exit_age=75),
            2,
        )
    s, *times = best_times(statsmodels, *(job for job, _ in jobs.values()))
    report("statsmodels MNLogit, clustered (S)", s, unit="seconds")
    for (name, (_, target)), seconds in zip(jobs.items(), times, strict=True):
        report(name, seconds / s, target, "S")
    nnet(transitions, model, s)
    continuous(df)
    moments()
    imports()


def nnet(transitions, model, s):
    if shutil.which("Rscript") is None:
        return
    with tempfile.TemporaryDirectory() as folder:
        transitions.to_csv(path := Path(folder, "transitions.csv"))
        done = subprocess.run(["Rscript", "-e", NNET, path], capture_output=True, text=True)
    if done.returncode:
        print("R's nnet did not run:", done.stderr.strip())
        return
    seconds, loglik = map(float, done.stdout.split())
    check("nnet", loglik, model.loglik)
    report("R nnet::multinom, without errors", seconds / s, unit="S")


def continuous(df):
    df = df.assign(x=np.random.default_rng(1).normal(size=len(df)))
    transitions = df.dtms.transitions()
    x, outcome = design(transitions, "gender", "x"), pd.factorize(transitions["destination"])[0]

    def scikit():
        return LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-8).fit(x, outcome)

    def ours():
        return df.dtms.fit(f"{FORMULA} + x")

    theirs = -log_loss(outcome, scikit().predict_proba(x), normalize=False)
    check("scikit-learn", theirs, ours().loglik)
    peer, own = best_times(scikit, ours)
    job = "with a continuous covariate, reshaping and errors included"
    report(job, own / peer, 0.45, "x scikit-learn", f"({peer:.3f} s)")


def _cancer_like(ages):
    """A random chain of 7 living and 2 absorbing states."""
    states = [*"abcdefg", "cancer death", "other death"]
    index = pd.MultiIndex.from_product(
        [range(50, 50 + ages), states[:7], states], names=["age", "origin", "destination"]
    )
    chances = np.random.default_rng(2).dirichlet([9] * 7 + [1, 1], 7 * ages)
    return tidydtms.from_probabilities(
        pd.Series(chances.ravel(), index, name="probability").reset_index()
    )


def moments():
    chain = _cancer_like(50)
    if (SHARED / "cancer_probabilities.csv").exists():
        chain = tidydtms.from_probabilities(pd.read_csv(SHARED / "cancer_probabilities.csv"))
    matrix = np.eye(350) - np.random.default_rng(3).random((350, 350)) / 400
    short, long = _cancer_like(100), _cancer_like(800)
    peer, own, few, many = best_times(
        lambda: [np.linalg.inv(matrix) for _ in range(10)],
        lambda: chain.moments(from_age=range(50, 100)),
        lambda: short.moments(from_age=range(50, 150)),
        lambda: long.moments(from_age=range(50, 850)),
    )
    report("three moments from all 50 ages of a 7-state chain", own / peer, 1, "x 10 inversions")
    report("the same with 8 times the ages", many / few, unit="x the time")


def imports():
    def load(name):
        return lambda: subprocess.run([sys.executable, "-c", f"import {name}"], check=True)

    peer, own = best_times(load("pandas"), load("tidydtms"))
    report("import tidydtms", own / peer, 2, "x pandas")
