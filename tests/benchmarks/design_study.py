"""Simulated lives in continuous time, observed in many ways: how far off is life expectancy at 50?

Each design is fitted with the options that its warnings name, and with the warnings ignored.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import tidydtms

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))
from tests import designs
from tests.helpers import totals

FORMULA = "origin * age + I(age**2)"
PEOPLE = 400_000
NAMED = {
    "alive_until": "`alive_until`",
    "ages": "ages='completed'",
    "deaths": "deaths='exact' or",
    "from_spells": "from_spells",
    "step": "`step`",
    "gaps": "gaps='bridge' to confirm",
    "base_age": "base_age=",
}
CLOSED = {"alive_until": "closes"}


def fit(df, **options):
    return df.dtms.fit(FORMULA, **{"base_age": 50, "exit_age": 114, **options})


def surveyed(advice, stored=None, **design):
    def study(lives, rng):
        df = designs.survey(lives, rng, **design)
        if stored is not None:
            df[["age", "closes"]] = stored(df[["age", "closes"]])
        return lambda: fit(df), lambda: fit(df, **advice)

    return study


def at_waves(**design):
    def study(lives, rng):
        df = designs.at_waves(lives, rng, **design)
        return lambda: fit(df), None

    return study


def changes(lives, rng):
    entry = rng.uniform(50, 92, len(lives.death))
    return lives.changes(entry, entry + rng.uniform(0, 16, len(entry)))


def rows_at_onset(lives, rng):
    df = changes(lives, rng)
    return (
        lambda: fit(df, step=1, gaps="bridge"),
        lambda: fit(tidydtms.from_spells(df, end=None, step=0.25)),
    )


def spells(lives, rng):
    df = changes(lives, rng).rename(columns={"age": "start"})
    df["end"] = df.groupby("id")["start"].shift(-1).fillna(df["start"])
    return tuple(lambda step=step: fit(tidydtms.from_spells(df, step=step)) for step in (2, 0.25))


def under_care(lives, rng):
    df = designs.under_care(lives, rng)
    return lambda: fit(df), lambda: fit(df, gaps="bridge", alive_until="age")


def thin_tail(lives, rng):
    """The survey is of people over 60, but one in 200 of those younger takes part too."""
    df = designs.at_waves(lives, rng)
    df = df[(df.groupby("id")["age"].transform("first") >= 60) | (df["id"] % 200 == 0)]
    return lambda: fit(df, base_age=None), lambda: fit(df, base_age=60)


def half_undated(lives, rng):
    df = designs.at_waves(lives, rng, waves=6, gap=2)
    dated = (df["id"] % 2 == 0) & df["id"].isin(df.loc[df["state"] == "dead", "id"])
    df["died"] = np.where(dated, lives.death[df["id"]], np.nan)
    return (
        lambda: fit(df, death_age="died"),
        lambda: fit(df, death_age="died", alive_until="age"),
    )


DESIGNS = {
    "a clean yearly grid": at_waves(),
    "30% of waves missed, deaths found at waves": at_waves(missed=0.3),
    "ragged visits, deaths until the last wave": surveyed({"alive_until": "age"}),
    "a register runs 2 years past the last wave": surveyed(CLOSED, lag=2),
    "a register closes between two steps": surveyed(CLOSED, gap=(2, 2), lag=0.9),
    "a register, 5% dropout a wave, 15% missed": surveyed(CLOSED, dropout=0.05, missed=0.15),
    "3 waves and 15 more years of register": surveyed(CLOSED, waves=3, lag=15),
    "completed years, dated deaths": surveyed({**CLOSED, "ages": "completed"}, np.floor),
    "rows at exact onset": rows_at_onset,
    "spells censored at any time, read every 2 years": spells,
    "the ill seen every half year, the well every 2": under_care,
    "a thin tail of entrants under 60": thin_tail,
    "two-year waves, half the deaths undated": half_undated,
}


def measure(job, rewards="lexp"):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = totals(job().rewards(rewards))
    said = " ".join(str(warning.message) for warning in caught)
    named = [name for name, words in NAMED.items() if words in said]
    return table.set_index(["reward", "outcome_state"]), named


def error(table):
    """Return the years of life, and of illness, less the truth from the table's own base age."""
    truth = pd.Series(designs.truth(start=table["age_start"].min()))
    return table["estimate"]["lexp"][["total", "ill"]] - truth


def run(people=PEOPLE):
    truth = designs.truth()
    print("The truth:", {name: round(float(value), 2) for name, value in truth.items()})
    lives = designs.Lives.simulate(people, np.random.default_rng(0))
    for number, (name, study) in enumerate(DESIGNS.items()):
        ignored, advised = study(lives, np.random.default_rng(number + 1))
        before, named = measure(ignored)
        after = before if advised is None else measure(advised)[0]
        off = [error(after), error(before)]
        verdict = "met" if abs(off[0]["total"]) <= 0.2 else "MISSED"
        print(
            f"{name:<50} advised {off[0]['total']:+.2f} (ill {off[0]['ill']:+.2f}, error "
            f"{after['std_error']['lexp', 'total']:.2f}, {verdict})  ignored {off[1]['total']:+.2f} "
            f"(ill {off[1]['ill']:+.2f})  warnings name: {', '.join(named) or 'nothing'}",
            flush=True,
        )
    df = designs.at_waves(lives, np.random.default_rng(0), waves=6, gap=2)
    for step in (2, 1, 0.25):
        table = measure(lambda step=step: fit(df, step=step), ["lexp", "mdur"])[0]["estimate"]
        print(
            f"Two-year waves at a step of {step}: an episode lasts {table['mdur', 'ill']:.2f} years, "
            f"with {table['lexp', 'ill']:.2f} years ill of {table['lexp', 'total']:.2f}."
        )
