"""Averages over many people, and decompositions: their time in S, and their memory."""

import numpy as np
from peers import statsmodels_job
from tools import best_times, extra_peak, in_fresh_process, report

import tidydtms

FORMULA = "origin * (age + sex + educ + drinks) + I(age**2)"


def simulated():
    df = tidydtms.datasets.cognition()
    return df.assign(drinks=df["drinks"] + np.random.default_rng(0).random(5001)[df["id"]])


def averaging(people, replicates=0):
    df = simulated()
    model, rng = df.dtms.fit(FORMULA), np.random.default_rng(1)
    if replicates:
        model = model.bootstrap(replicates, rng=2)
    frame = df.sample(people, replace=True, random_state=rng)[["sex", "educ"]]
    frame["drinks"] = rng.uniform(0, 20, people)
    return lambda: model.rewards(["lexp", "mdur"], average=frame)


def memory(people, replicates=0):
    return extra_peak(averaging(people, replicates))


def run():
    model = simulated().dtms.fit(FORMULA)
    s, frame, many, drawn, own, gap = best_times(
        statsmodels_job(),
        averaging(1000),
        averaging(10_000),
        averaging(1000, replicates=200),
        lambda: model.rewards(["lexp", "mdur"], average="group", initial_ages=(50, 51)),
        lambda: model.decompose("sex", "female", "male"),
        repeats=3,
    )
    kinds = repr(model.chain(average="group", initial_ages=(50, 51))).split("over ")[-1]
    report("lexp and mdur, averaged over 1,000 people", frame / s, 3, "S", f"S = {s:.2f} s")
    report("the same over a sample's own, with their sampling error", own / s, 3, "S", kinds)
    report("ten times the people", many / frame, 12, "times the time")
    peaks = [in_fresh_process("populations", "memory", people) / 1e9 for people in (1000, 10_000)]
    report("their extra peak memory", peaks[1], None, "GB", f"{peaks[0]:.2f} GB for 1,000")
    each = f"{drawn / 200 / 1000 * 1e6:.0f} microseconds for each person in each replicate"
    report("200 bootstrap replicates of the average over 1,000 people", drawn / s, None, "S", each)
    peak = in_fresh_process("populations", "memory", 1000, 200) / 1e9
    report("their extra peak memory", peak, None, "GB")
    report("a decomposition of lexp, with errors", gap / s, 0.5, "S")
