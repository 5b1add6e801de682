"""method="counts" with thousands of distinct ages: an illness-death panel followed by day."""

import numpy as np
import pandas as pd
from peers import statsmodels_job
from tools import best_times, extra_peak, report


def by_day(patients=2300, days=2000):
    """One row for each patient and day, until death or the end of follow-up."""
    rng = np.random.default_rng(0)
    onset, death, death_if_ill = (np.ceil(rng.exponential(m, patients)) for m in (1500, 2500, 700))
    ill = onset < death
    death = np.where(ill, onset + death_if_ill, death)
    rows = np.minimum(death, rng.integers(500, 2 * days, patients).clip(max=days)).astype(int) + 1
    patient = np.repeat(np.arange(patients), rows)
    day = np.concatenate([np.arange(count) for count in rows])
    code = np.where(day >= death[patient], 2, ill[patient] & (day >= onset[patient]))
    state = pd.Categorical.from_codes(code, ["well", "ill", "dead"])
    return pd.DataFrame({"id": patient, "age": day, "state": state})


def run():
    df = by_day()

    def job():
        return df.dtms.fit(method="counts", step=1).rewards(close="stop")

    peak = extra_peak(job)
    statsmodels, own = best_times(statsmodels_job(), job, repeats=3)
    note = f"({own:.2f} s, {peak / 1e9:.2f} GB)"
    report(f"counts by day, {len(df):,} rows, to lexp", own / statsmodels, 12, "S", note)
