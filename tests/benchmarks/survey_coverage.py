"""Coverage on 1,000 simulated panels each: few clusters, Fay weights, bridging, and a rare state."""

import sys
from pathlib import Path

from tqdm import trange

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))
from tests.coverage_study import bridged, design_study, fay, few_clusters, rare_state_study


def run(samples=(few_clusters, fay, bridged), panels=1000):
    for sample in samples:
        coverage, rejected = design_study(sample, panels, trange)
        print(
            f"{sample.__name__}: {len(coverage)} rows cover {coverage.min():.1%}, {coverage.mean():.1%}, "
            f"{coverage.max():.1%}; wald() rejects {rejected[0]:.1%} (one row), {rejected[1]:.1%} (all)"
        )
    rare = rare_state_study(panels, trange)
    print(f"rare state, {rare['log'].count()} panels fitted:\n{rare.mean().round(3).to_string()}")
