"""Whom `average` takes, what it recovers, and what it warns of."""

import numpy as np
import pandas as pd
import pytest

import tidydtms
from tests.coverage_study import population, population_truth
from tests.helpers import assert_same, on_dask, totals, warns
from tidydtms._core.errors import LIMITS


@pytest.mark.parametrize("average", ["group", "sample"])
def test_the_truth_of_a_simulation(average):
    model = population(30_000, np.random.default_rng(0)).dtms.fit("age + sex + risk", exit_age=100)
    found = totals(model.rewards(by="sex", average=average))
    truth = totals(population_truth(average).rewards())["estimate"].to_numpy()
    assert (np.abs(found["estimate"] - truth) < 3 * found["std_error"]).all()
    other = totals(model.rewards(by="sex", average="sample" if average == "group" else "group"))
    assert np.abs((other["estimate"] - truth) / other["std_error"]).max() > 5


@pytest.mark.parametrize("apart", [None, "sex"])
def test_the_people_are_the_transitions_in_the_window(df, apart):
    df["weight"] = 1 + df["id"] % 3
    formula = "age + educ + drinks" + " + sex" * (apart is None)
    model = df.dtms.fit(formula, by=apart, weights="weight", base_age=60, initial_ages=(60, 63))
    people = df.dtms.transitions().query("60 <= age < 63").rename(columns={"origin": "state"})
    men, male = people.query("sex == 'male'"), {"sex": "male"}
    for found, expected in [
        (model.rewards(by={"sex": "male"}, average="group"), men),
        (model.rewards(by={"sex": "male"}, average="sample"), people),
        (model.rewards(at=male, average="group"), people),
    ]:
        np.testing.assert_allclose(
            found["estimate"], model.rewards(at=male, average=expected)["estimate"]
        )
    fixed = {"at": male, "initial": {"mild": 1}}
    np.testing.assert_allclose(
        model.rewards(average="group", **fixed)["estimate"],
        model.rewards(average=people.drop(columns="state"), **fixed)["estimate"],
    )


@pytest.mark.parametrize(("people", "end"), [(1500, 56), (4000, 54), (8000, 51)])
def test_the_default_window(people, end):
    """To 1,000 people, or a tenth of the grid. Each counts once, as they were first seen."""
    df = tidydtms.datasets.cognition(n=people)
    first = df.drop_duplicates("id")
    assert (first["age"] < end - 1).sum() < 1000
    assert (first["age"] < end).sum() >= 1000 or end == 56
    model = df.dtms.fit("age + sex", exit_age=110)
    expected = model.rewards(average=first[first["age"] < end])
    np.testing.assert_allclose(model.rewards(average="group")["estimate"], expected["estimate"])


@pytest.mark.parametrize("method", ["logit", "counts"])
def test_without_covariates_only_the_window_differs(df, method):
    model = df.dtms.fit(method=method, by="sex", initial_ages=(50, 54))
    for source in (model, model.bootstrap(10, rng=0)):
        with warns("borrow the shares") if method == "counts" else warns():
            assert_same(source.rewards(average="group"), source.rewards())


def test_dask_keeps_categories_but_not_numbers(df):
    model = on_dask(df).dtms.fit("age + sex + educ")
    expected = df.dtms.fit("age + sex + educ").rewards(by="sex", average="group")
    assert_same(model.rewards(by="sex", average="group"), expected, rtol=1e-6)
    with pytest.raises(tidydtms.DtmsError, match="as a DataFrame"):
        on_dask(df).dtms.fit("age + drinks").rewards(average="group")


def test_an_empty_cell_matters_only_to_those_in_it(df):
    with warns("A cell is empty"):
        model = df[(df["sex"] == "male") | (df["educ"] != "high")].dtms.fit("age + sex * educ")
    assert model.rewards(by="sex", average="group")["estimate"].notna().all()
    with warns("FitWarning.*sex=female.*cannot be estimated"):
        standardised = totals(model.rewards(by="sex", average="sample"))
    assert standardised["estimate"].isna().tolist() == [True] * 4 + [False] * 4


def test_a_frame_may_name_its_states_as_the_panel_does(df):
    model = df.rename(columns={"state": "health"}).dtms.fit("age + sex", state="health")
    people = pd.DataFrame({"sex": ["male", "female"], "health": "severe"})
    assert_same(
        model.rewards(average=people), model.rewards(average=people[["sex"]], initial={"severe": 1})
    )


def test_a_bad_population_is_named(model):
    person = pd.DataFrame({"sex": ["male"], "educ": "low", "drinks": 1})
    for average, cause in [
        ("groups", "Did you mean 'group'"),
        (person.drop(columns="educ"), "needs every covariate"),
        (person.assign(educ=None), "no 'educ' in row 0"),
        (person.assign(educ="hihg"), "Did you mean 'high'"),
        (person.assign(weight=-1), "negative weights"),
        (person.assign(state="dead"), "living state"),
        (person[:0], "no rows"),
    ]:
        with pytest.raises(tidydtms.DtmsError, match=cause):
            model.chain(average=average)
    with pytest.raises(tidydtms.DtmsError, match="average='sample'"):
        model.chain(by={"drinks": 0.5}, average="group")


@pytest.mark.parametrize("average", [None, "group"])
def test_covariates_that_change_are_warned_of(df, average):
    spell = (df["state"] != df.groupby("id")["state"].shift()).cumsum()
    df["duration"] = df.groupby(spell).cumcount()
    df["before"] = df.groupby("id")["state"].shift().fillna("none")
    df["widowed"] = df["age"] > 60 + df["id"] % 37
    for name, cause in [
        ("duration", "history"),
        ("before", "history"),
        ("widowed", "changes within"),
    ]:
        model = df.dtms.fit(f"age + {name}", exit_age=95, close="stop")
        with warns(f"DataWarning.*{name}.*{cause}.*frozen for life"):
            model.chain(average=average)
    with warns("changes within", "observed ages of group 'widowed=True'", "borrowed from ages"):
        model.chain(by="widowed", average="group")
    model.chain(at={"widowed": lambda age: age > 80}, average=average)


def test_the_limit_counts_the_kinds_of_people_in_all_groups(model, monkeypatch):
    """Equal rows are one kind whatever their states, and rows without weight are none."""
    people = pd.DataFrame(
        {
            "educ": "low",
            "drinks": [0, 0, 1, 2, 3],
            "state": ["none", "mild", "none", "none", "none"],
            "weight": [1, 1, 1, 1, 0],
        }
    )
    monkeypatch.setitem(LIMITS, "kinds of people", 6)
    assert "over 6 kinds of people" in repr(model.chain(by="sex", average=people))
    monkeypatch.setitem(LIMITS, "kinds of people", 5)
    with pytest.raises(tidydtms.DtmsError, match="^6 kinds of people are over the limit of 5"):
        model.chain(by="sex", average=people)


def test_the_limit_holds_for_a_samples_own_people(df, model, monkeypatch):
    people = df.dtms.transitions().query("age == 50")
    kinds = len(people[["sex", "educ", "drinks"]].drop_duplicates())
    monkeypatch.setitem(LIMITS, "kinds of people", kinds - 1)
    with pytest.raises(tidydtms.DtmsError, match=f"^{kinds} kinds of people.*Round continuous"):
        model.chain(by="sex", average="group", initial_ages=(50, 51))
