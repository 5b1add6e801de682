"""Time and peak memory on millions of rows, and on a large chain. Each case has its own process."""

import numpy as np
import pandas as pd
from tools import best_times, extra_peak, in_fresh_process, register, report

import tidydtms

FORMULA = "age + I(age**2) + sex"
GIGABYTE = 1e9


def measure(job, repeats):
    job_peak = extra_peak(job)
    return best_times(job, repeats=repeats)[0], job_peak


def panel_case(rows, shuffled, text_ids, continuous=False):
    df, formula = register(rows), FORMULA
    if text_ids:
        df["id"] = "person-" + df["id"].astype(str).str.zfill(8)
    if shuffled:
        df = df.sample(frac=1, random_state=1, ignore_index=True)
    if continuous:
        df["x"], formula = np.random.default_rng(1).normal(size=len(df)), f"{FORMULA} + x"
    tidydtms.datasets.cognition().dtms.fit(FORMULA).rewards()  # lazy imports are not the job's
    seconds, peak = measure(lambda: df.dtms.fit(formula).rewards(by="sex"), 1 if continuous else 3)
    return seconds, peak, int(df.memory_usage(deep=True).sum())


def chain_case(months, groups):
    """10 states, monthly ages, and a covariate with a level for each group."""
    rng, size = np.random.default_rng(1), 200_000
    origin = rng.integers(9, size=size)
    moved = np.where(rng.random(size) < 0.05, 9, rng.integers(9, size=size))
    df = pd.DataFrame(
        {
            "id": rng.integers(20_000, size=size),
            "age": 50 + rng.integers(months, size=size) / 12,
            "origin": origin,
            "destination": np.where(rng.random(size) < 0.8, origin, moved),
            "region": pd.Categorical(rng.integers(groups, size=size)),
        }
    )
    model = df.dtms.fit(
        "age + I(age**2) + region", step=1 / 12, absorbing=9, exit_age=50 + months / 12
    )
    return measure(lambda: model.rewards(["lexp", "mdur"], by="region"), 1)


def run():
    for shuffled in (False, True):
        for text_ids in (False, True):
            small = in_fresh_process("scale", "panel_case", 10**6, shuffled, text_ids)[0]
            large, peak, frame = in_fresh_process("scale", "panel_case", 10**7, shuffled, text_ids)
            case = (
                f"{'shuffled' if shuffled else 'sorted'}, {'text' if text_ids else 'integer'} ids"
            )
            job = f"10 million rows against 1 million, {case}"
            report(job, large / small, 15 if shuffled else 12, "x the time", f"({large:.2f} s)")
            report(
                "  extra peak memory", peak / frame, 2, "x the frame", f"({peak / GIGABYTE:.2f} GB)"
            )
    seconds, peak, _ = in_fresh_process("scale", "panel_case", 10**7, False, False, True)
    job = "10 million rows with a continuous covariate, extra peak memory"
    report(job, peak / GIGABYTE, 2, "GB", f"({seconds:.1f} s)")
    seconds, peak = in_fresh_process("scale", "chain_case", 600, 24)
    job = "10 states, 600 ages, 24 groups, lexp and mdur: peak memory"
    report(job, peak / GIGABYTE, 2, "GB", f"({seconds:.1f} s)")
    for name, smaller in {"ages": (150, 24), "groups": (600, 6)}.items():
        less = in_fresh_process("scale", "chain_case", *smaller)[0]
        report(
            f"  against a quarter of the {name} (4 is linear)", seconds / less, unit="x the time"
        )
