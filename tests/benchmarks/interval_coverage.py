"""The coverage study: 1,000 simulated panels of 3,000 people, with and without heterogeneity."""

import sys
from pathlib import Path

from tqdm import trange

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))
from tests.coverage_study import study


def run():
    for heterogeneity in (0, 1):
        rows, rejected = study(1000, 3000, heterogeneity, truth_people=3_000_000, progress=trange)
        print(f"\n{'With' if heterogeneity else 'Without'} unobserved heterogeneity")
        print(
            rows.groupby("reward", sort=False)["coverage"]
            .agg(["size", "min", "mean", "max"])
            .round(3)
        )
        misses = rows[~rows["coverage"].between(0.93, 0.97)]
        print(
            f"Outside 93% to 97%:\n{misses}" if len(misses) else "All rows are within 93% to 97%."
        )
        print(f"wald() rejects a true null in {rejected:.1%} of panels.")
