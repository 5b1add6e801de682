"""The death rule, and ages in completed years."""

import numpy as np
import pandas as pd
import pytest

import tidydtms
from tests import designs
from tests.helpers import assert_same, on_dask, panel, totals, warns


@pytest.fixture(scope="module")
def lives():
    return designs.Lives.simulate(4000, np.random.default_rng(1))


def rule(df, alive_until="age", **options):
    """The death rule under bridge. If it is in doubt, there is a warning."""
    items = df.dtms.audit(gaps="bridge", alive_until=alive_until, **options)["item"]
    return items.iloc[-1].split()[2]


@pytest.mark.parametrize(
    "design",
    [{}, {"waves": 3, "lag": 15}, {"waves": 1, "lag": 9}, {"missed": 0.3, "dropout": 0.2}],
    ids=str,
)
@pytest.mark.parametrize("stored", [lambda ages: ages, np.floor], ids=["exact", "completed"])
def test_exact_deaths_are_found(lives, design, stored):
    df = designs.survey(lives, np.random.default_rng(2), **design)
    df[["age", "closes"]] = stored(df[["age", "closes"]])
    expected = ["ages='completed' if so"] if stored is np.floor else []
    with warns(*expected):
        assert rule(df, step=1, alive_until="closes") == "exact"


def test_wave_deaths_are_found_also_where_many_gaps_are_short(lives):
    rng = np.random.default_rng(2)
    for gap in (1, 2):
        assert rule(designs.at_waves(lives, rng, gap=gap, missed=0.3)) == "wave"
    ages = 50 + rng.uniform(0, 40, (4000, 1)) + rng.exponential(2, (4000, 8)).cumsum(axis=1)
    waves = [lives.rows(lives.death > ages[:, 0], wave) for wave in ages.T]
    with warns("do not fit a step of 0.5"):
        assert rule(pd.concat(waves), step=0.5) == "wave"


def test_deaths_at_the_end_of_their_year_between_missed_visits_are_exact(df):
    seen = (df["state"] == "dead") | (np.random.default_rng(1).random(len(df)) > 0.4)
    assert rule(df[seen]) == "exact"


def test_an_unclear_rule_is_a_warning(lives):
    with warns("deaths='exact' or deaths='wave'"):
        rule(panel(*["0:a 2:a 4:a"] * 9, "0:a 1.8:dead", "0:a 2.1:dead"), step=1)
    df = designs.survey(lives, np.random.default_rng(2), gap=(2, 2))
    undated = (df["state"] == "dead") & (df["id"] % 3 > 0)
    mixed = df.assign(age=df["age"].mask(undated, df["age"].shift() + 2))
    with warns("deaths='exact' or deaths='wave'"):
        rule(mixed, step=1)
    assert rule(mixed, step=1, deaths="exact") == "exact"


def constant_hazard(gap, jitter, n=30_000):
    """Life expectancy is 8 at every age. Returns the panel, and its exposure over its deaths."""
    rng, ids = np.random.default_rng(0), np.arange(n)
    entry, life = rng.uniform(60, 80, n), rng.exponential(8, n)
    waves = [0, *(k * gap + rng.uniform(-jitter, jitter, n) for k in range(1, 5))]
    rows = [pd.DataFrame({"id": ids, "age": entry + t, "state": "well"})[life > t] for t in waves]
    died = life <= waves[-1]
    rows.append(pd.DataFrame({"id": ids, "age": entry + life, "state": "dead"})[died])
    return pd.concat(rows), np.minimum(life, waves[-1]).sum() / died.sum()


@pytest.mark.parametrize(
    ("gap", "jitter", "step"),
    [(2, 0.4, 1), (2, 0.4, 0.25), (2, 0, 2), (2, 0, 1), (1, 0, 1), (1, 0.2, 1), (3, 0.4, 1)],
)
def test_completed_years(gap, jitter, step):
    df, expected = constant_hazard(gap, jitter)
    df, options = df.assign(age=np.floor(df["age"])), {"alive_until": "age", "gaps": "bridge"}
    with warns():
        model = df.dtms.fit("1", step=step, ages="completed", **options)
    result = model.rewards(close="open").iloc[-1]
    assert result["age_range"] == "60+"
    assert result["estimate"] == pytest.approx(expected, abs=0.07)


def test_completed_visits_with_deaths_in_decimals():
    df, expected = constant_hazard(2, 0.4)
    df["age"] = df["age"].where(df["state"] == "dead", np.floor(df["age"]))
    model = df.dtms.fit("1", step=1, ages="completed", gaps="bridge", alive_until="age")
    result = model.rewards(close="open")
    assert result["estimate"].iloc[-1] == pytest.approx(expected, abs=0.07)


def test_of_two_visits_in_one_completed_year_the_first_is_used():
    df = panel("60:a 61:b 61:a 62:a 63:dead")
    table = df.dtms.transitions(ages="completed", deaths="wave")
    assert table["age"].tolist() == [60.5, 61.5, 62.5]
    assert table["origin"].tolist() == ["a", "b", "a"]


@pytest.mark.parametrize(("closes", "end"), [(63, 63.5), (63.25, 63.25)])
def test_closing_ages_are_completed_years_unless_they_have_decimals(closes, end):
    df = panel("60:a 61:a", "60:a 61:a 63:dead").assign(alive_until=closes)
    table = df.dtms.transitions(ages="completed", deaths="exact", gaps="bridge")
    assert table["age_end"].tolist() == [61.5, end, 61.5, 63.5]


def test_whole_years_are_a_question(df):
    whole = constant_hazard(2, 0.4, 2000)[0].assign(age=lambda t: np.floor(t["age"]))
    options = {"alive_until": "age", "gaps": "bridge", "step": 1}
    with warns("ages='completed' if so"):
        model = whole.dtms.fit("1", **options)
    with warns():
        assert whole.dtms.fit("1", ages="exact", **options).loglik == model.loglik
    with pytest.raises(tidydtms.DtmsError, match="needs whole years.*50.25"):
        df.assign(age=df["age"] + 0.25).dtms.fit(ages="completed")


@pytest.mark.parametrize("options", [{"formula": "origin * age + I(age**2)"}, {"method": "counts"}])
def test_results_from_completed_years_are_for_exact_ages(options):
    rng = np.random.default_rng(3)
    lives = designs.Lives.simulate(80_000, rng)
    df = designs.survey(lives, rng, gap=(1, 1), waves=12)
    df["age"] = np.floor(df["age"])
    model = df.dtms.fit(ages="completed", alive_until="age", **options)
    row = totals(model.rewards(from_age=70, exit_age=100, close="stop")).iloc[-1]
    assert row["std_error"] < 0.06
    assert row["estimate"] == pytest.approx(designs.truth(70, 100)["total"], abs=0.15)


def test_completed_years_on_dask_and_in_the_bootstrap(lives):
    df = designs.survey(lives, np.random.default_rng(2), missed=0.2, lag=1.5)
    df[["age", "closes"]] = np.floor(df[["age", "closes"]])
    options = {"ages": "completed", "alive_until": "closes", "step": 1, "gaps": "bridge"}
    model = df.dtms.fit("age", **options)
    errors = [m.rewards()["std_error"] for m in (model, model.bootstrap(100, rng=1))]
    np.testing.assert_allclose(*errors, rtol=0.2)
    assert_same(on_dask(df).dtms.fit("age", **options).rewards(), model.rewards(), rtol=1e-7)


def test_deaths_at_the_end_of_their_step_are_not_spread_over_a_year(df):
    df = df[(df["state"] == "dead") | (np.random.default_rng(1).random(len(df)) > 0.4)]
    options = {"gaps": "bridge", "alive_until": "age"}
    plain = df.dtms.fit("1", **options)
    assert df.dtms.fit("1", ages="completed", **options).loglik == pytest.approx(plain.loglik)


def test_whole_visits_with_deaths_in_decimals_are_a_question_only_if_the_deaths_show_it():
    df = constant_hazard(2, 0, 4000)[0]
    options, dead = {"alive_until": "age", "gaps": "bridge"}, df["state"] == "dead"
    with warns("ages='completed' if so"):
        df.assign(age=df["age"].where(dead, np.floor(df["age"]))).dtms.audit(**options)
    with warns():
        since_entry = (df["age"] - df.groupby("id")["age"].transform("min")).round(9)
        df.assign(age=since_entry).dtms.audit(**options)
