"""Warnings about the grid of a model's chain, and that their advice helps."""

import numpy as np
import pytest

import tidydtms
from tests import designs
from tests.helpers import pick, totals, warns

FORMULA = "origin * age + I(age**2)"


@pytest.fixture(scope="module")
def lives():
    return designs.Lives.simulate(15_000, np.random.default_rng(1))


def test_survivors_at_closing_are_counted_from_each_from_age(lives):
    model = designs.at_waves(lives, np.random.default_rng(2)).dtms.fit(FORMULA)
    model.rewards(from_age=65)
    model.rewards(from_age=95, age_ranges=[95, 98])
    with warns(r"% of those alive at 97 .*Raise `exit_age`"):
        short = model.rewards(from_age=[65, 97]).iloc[-1]
    longer = model.rewards(from_age=97, close="open").iloc[-1]
    truth = designs.truth(97)["total"]
    assert short["estimate"] < truth - 3 * short["std_error"]
    assert abs(longer["estimate"] - truth) < 2 * longer["std_error"]


def test_episodes_on_an_inferred_step(lives):
    df = designs.survey(lives, np.random.default_rng(2), gap=(1.8, 2.2), missed=0.1)
    options = {"alive_until": "closes", "gaps": "bridge"}
    inferred, row = df.dtms.fit(FORMULA, **options), {"outcome_state": "ill"}
    inferred.rewards(["lexp", "stab", "maab"])
    fine = pick(totals(df.dtms.fit(FORMULA, step=0.5, **options).rewards("mdur")), **row)
    chain = inferred.chain()
    first, last = map(float, chain.rewards()["age_range"][0].split("-"))
    step = chain.probabilities()["age"].unique()[1] - first
    confirmed = df.dtms.fit(FORMULA, step=step, exit_age=last, **options).chain()
    confirmed.rewards("lrsk")
    joined = tidydtms.concat({"confirmed": confirmed, "inferred": chain}, independent=True)
    for verb in (
        lambda: inferred.rewards("lrsk"),
        lambda: chain.moments("epis"),
        lambda: joined.rewards("lrsk"),
        lambda: inferred.distribution("first_entry"),
        lambda: inferred.rewards("mdur"),
    ):
        with warns("counted on the grid.*`step`"):
            table = verb()
    truth = designs.truth()["episode"]
    assert abs(fine - truth) < abs(pick(totals(table), **row) - truth) / 2


@pytest.mark.parametrize("seen", ["age >= 70", "age <= 75"])
def test_extrapolation_in_one_group(df, seen):
    df = df.query(f"sex == 'female' or {seen}")
    together, apart = df.dtms.fit("age + sex", close="stop"), df.dtms.fit(by="sex", close="stop")
    for model, options in [(together, {"by": "sex"}), (apart, {})]:
        borrowed = ["'sex=male'.*borrowed from ages 50-71"] if seen == "age >= 70" else []
        with warns("GridWarning.*observed ages of group 'sex=male'", *borrowed):
            model.rewards(**options)
        model.rewards(at={"sex": "female"})


def test_a_base_age_outside_the_fits_window(df):
    model = df.dtms.fit(initial_ages=(50, 55))
    with warns("`base_age` is 80.*50-55.*`initial_ages`"):
        model.rewards(base_age=80)
    model.rewards(base_age=52)
    model.rewards(base_age=80, initial_ages=(78, 83))
