"""The analyses of sections 6.6 and 8 of Schneider (2023), MPIDR WP-2023-041, on simulated data.

Each is done by the delta method and by the block bootstrap.
"""

import tidydtms

NUMBERS = ["estimate", "std_error", "conf_low", "conf_high"]


def years_if_ever_impaired(model):
    """Years of severe impairment among those who ever have it, by sex and as a difference."""
    both = model.rewards(["lexp", "lrsk"], by="sex")
    severe = both.query("initial_state == 'none' and outcome_state == 'severe'")
    years = severe.dtms.contrast("reward", "lexp", "lrsk", how="ratio")
    return tidydtms.concat([severe, years, years.dtms.contrast("sex", "female", "male")])


def rise_by_decade(model):
    """How much faster the share of life severely impaired rises for women than for men."""
    life = model.rewards("lexp", by="sex", age_ranges=range(50, 111, 10))
    return (
        life.query("initial_state == 'total'")
        .dtms.contrast("outcome_state", "severe", "total", how="ratio")
        .dtms.contrast("age_range", pairs="sequential")
        .dtms.contrast("sex", "female", "male")
    )


delta = tidydtms.datasets.cognition().dtms.fit("origin * (age + sex + educ + drinks) + I(age**2)")
models = {"delta method": delta, "bootstrap": delta.bootstrap(500, rng=1)}

for name, model in models.items():
    print(f"\n=== {name} ===\n")
    print(years_if_ever_impaired(model)[["reward", "sex", *NUMBERS]].round(3), end="\n\n")
    rise = rise_by_decade(model)
    print(rise[["age_range", *NUMBERS]].round(4), end="\n\n")
    print(rise.dtms.wald())
