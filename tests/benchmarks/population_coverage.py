"""Coverage on 1,000 simulated panels: averaged and calibrated expectancies, and parts of a gap."""

import sys
from pathlib import Path

from tqdm import trange

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))
from tests.coverage_study import population_study


def run():
    coverage = population_study(1000, trange)["coverage"].groupby("result", sort=False)
    print(coverage.agg(["size", "min", "mean", "max"]).round(3).to_string())
