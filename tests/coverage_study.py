"""How often 95% intervals cover the truth, on panels simulated from known parameters."""

import numpy as np
import pandas as pd

import tidydtms
from tests.helpers import long_table, totals

STATES = ["well", "ill", "dead"]
REWARDS = ["lexp", "epis", "mdur", "stab", "mais", "lrsk", "mafn"]
FIRST, LAST, WAVES = 60, 100, 8
FORMULA = "age + sex + coin"


def chances(age, origin, male, frail):
    """[..., destination]. `frail` is unobserved; `coin`, which is observed, has no effect."""
    years = age - FIRST
    ill = -2.6 + 3.2 * origin + 0.04 * years - 0.2 * male + 0.8 * frail
    dead = -4.4 + 2.0 * origin + 0.09 * years + 0.4 * male + 0.5 * frail
    odds = np.exp(np.stack([0 * ill, ill, dead], axis=-1))
    return odds / odds.sum(axis=-1, keepdims=True)


def panel(people, heterogeneity, rng):
    """A third enter at the first age; a fifth of all who enter are ill."""
    male, coin = rng.integers(2, size=(2, people))
    frail = rng.choice([-1, 1], people) * heterogeneity
    entry = np.where(rng.random(people) < 1 / 3, FIRST, rng.integers(FIRST, LAST - WAVES, people))
    states = np.full((people, WAVES + 1), -1)
    states[:, 0] = rng.random(people) < 0.2
    for wave in range(WAVES):
        at = np.flatnonzero(np.isin(states[:, wave], [0, 1]))
        upto = chances(entry[at] + wave, states[at, wave], male[at], frail[at]).cumsum(axis=1)
        states[at, wave + 1] = (rng.random((len(at), 1)) > upto[:, :2]).sum(axis=1)
    person, wave = np.nonzero(states >= 0)
    return pd.DataFrame(
        {
            "id": person,
            "age": entry[person] + wave,
            "state": pd.Categorical.from_codes(states[person, wave], STATES),
            "sex": pd.Categorical.from_codes(male[person], ["female", "male"]),
            "coin": coin[person],
        }
    )


def fit(df):
    return df.dtms.fit(FORMULA, exit_age=LAST)


def studied(source, **profile):
    table = totals(source.rewards(REWARDS, **profile))
    difference = table.query("reward == 'lexp'").dtms.contrast("sex", "female", "male")
    return pd.concat([table, difference.assign(reward="sex difference in lexp")], ignore_index=True)


def truth(heterogeneity, people):
    """Exact or, under heterogeneity, where the model is wrong, from one very large fit."""
    if heterogeneity:
        return studied(fit(panel(people, heterogeneity, np.random.default_rng(0))), by="sex")
    ages = np.arange(FIRST, LAST)
    tables = [
        long_table(chances(ages[:, None], np.arange(2), male, 0), ages, STATES).assign(sex=sex)
        for male, sex in enumerate(["female", "male"])
    ]
    initial = {"well": 0.8, "ill": 0.2}
    return studied(
        tidydtms.from_probabilities(pd.concat(tables), by="sex", initial=initial, close="exit")
    )


def study(panels, people, heterogeneity, truth_people=0, progress=range):
    """Each row's coverage, and how often `wald` rejects that `coin` has no effect on lexp."""
    true, covered, rejected = truth(heterogeneity, truth_people), [], []
    for seed in progress(panels):
        model = fit(panel(people, heterogeneity, np.random.default_rng(seed + 1)))
        table = studied(model, by="sex")
        covered.append(true["estimate"].between(table["conf_low"], table["conf_high"]))
        null = totals(model.rewards(by="coin")).dtms.contrast("coin", 1, 0)
        rejected.append(null.dtms.wald()["p_value"][0] < 0.05)
    rows = true[["reward", "sex", "outcome_state"]].assign(coverage=np.mean(covered, axis=0))
    return rows[table["std_error"] > 0], np.mean(rejected)
