"""A chain from rates at 30 ages with a dense covariance, and its expectancies, in S."""

import numpy as np
import pandas as pd
from peers import statsmodels_job
from tools import best_times, extra_peak, in_fresh_process, report

import tidydtms


def building(living, step):
    """A job that builds the chain, in which every living state leads to every other state."""
    states = [*(f"state {number}" for number in range(living)), "dead"]
    moves = [(age, a, b) for age in range(60, 90) for a in states[:-1] for b in states if a != b]
    table = pd.DataFrame(moves, columns=["age", "origin", "destination"])
    rng = np.random.default_rng(0)
    table["rate"] = rng.uniform(0.01, 0.05, len(table))
    loadings = rng.normal(0, 1e-3 / np.sqrt(len(table)), (len(table), 2 * len(table)))
    cov = loadings @ loadings.T
    return lambda: tidydtms.from_rates(table, cov=cov, step=step)


def memory(living, step):
    build = building(living, step)
    return extra_peak(lambda: build().rewards())


def run():
    statsmodels = statsmodels_job()
    for living, step, grid in [(3, None, "yearly"), (7, None, "yearly"), (7, 1 / 12, "monthly")]:
        build = building(living, step)
        s, built, rewards = best_times(statsmodels, build, build().rewards, repeats=3)
        peak = in_fresh_process("rates", "memory", living, step) / 1e9
        job = f"from_rates with a full cov, {living} living states, {grid}"
        report(job, built / s, None, "S", f"S = {s:.2f} s")
        report("its lexp, with errors", rewards / s, None, "S", f"{peak:.2f} GB for both")
