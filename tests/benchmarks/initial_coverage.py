"""Coverage of `initial="modelled"` on 1,000 simulated panels, where few are seen at the base age."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from tqdm import trange

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))
from tests import designs
from tests.helpers import totals

PEOPLE = 5000
ENTRIES = {
    "rising from none": lambda rng: rng.beta(1.6, 2, PEOPLE),
    "5% in the first quarter": lambda rng: np.interp(
        rng.random(PEOPLE), [0, 0.05, 1], [0, 0.25, 1]
    ),
}
"""Where people enter, as a fraction of the ages from the base age to 92."""


def one_panel(base, entries, rng):
    """Return the modelled share ill at the base age and the years from it, and how many were seen there."""
    entry = np.floor(base + (92 - base) * entries(rng))
    df = designs.at_waves(designs.Lives.simulate(PEOPLE, rng), rng, waves=6, entry=entry)
    model = df.dtms.fit("origin * age + I(age**2)", base_age=base, exit_age=114, initial="modelled")
    share = totals(model.occupancy()).query("age == @base and outcome_state == 'ill'")
    rows = pd.concat([share.assign(outcome_state="share ill"), totals(model.rewards())])
    return rows.set_index("outcome_state"), (df["age"] == base).sum()


def run(panels=1000):
    for base in (70, 50):
        truth = pd.Series(designs.truth(start=base))[["share ill", "well", "ill", "total"]]
        for name, entries in ENTRIES.items():
            found = [
                one_panel(base, entries, np.random.default_rng(seed)) for seed in trange(panels)
            ]
            covered = [truth.between(rows["conf_low"], rows["conf_high"]) for rows, _ in found]
            share = np.mean([rows["estimate"]["share ill"] for rows, _ in found])
            print(
                f"From {base}, entries {name}: {np.mean([seen for _, seen in found]):.0f} seen at the "
                f"base age, {share:.3f} ill for a true {truth['share ill']:.3f}. Coverage:",
                pd.DataFrame(covered).mean().round(3).to_dict(),
                flush=True,
            )
