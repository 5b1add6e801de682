"""Observed shares, against formulas written out."""

import numpy as np
import pandas as pd
import pytest

from tests.helpers import assert_same, panel, pick, totals, warns


@pytest.mark.parametrize("apart", [1, 2], ids=["every age", "every other age"])
def test_completed_years_are_pooled_at_their_mean_age(apart):
    """The chance of a move rises in a straight line with exact age, so interpolation is exact."""
    histories = []
    for age in range(50, 58, apart):
        moving = age - 49
        histories += [f"{age}:a {age + 2}:b"] * moving + [f"{age}:a {age + 2}:a"] * (20 - moving)
        histories += [f"{age}:b {age + 2}:b"]
    model = panel(*histories).dtms.fit(method="counts", ages="completed", step=2, absorbing=[])
    table = model.probabilities(initial={"a": 1}, exit_age=58, close="stop")
    for exact_age in (52, 54, 56):
        found = pick(table, age=exact_age, origin="a", destination="b")
        assert found == pytest.approx((exact_age - 0.5 - 49) / 20)


@pytest.mark.parametrize(
    "options", [{}, {"cov": "model"}, {"by": "sex", "weights": "w", "strata": "region"}], ids=str
)
def test_scoring_only_the_free_parameters_gives_the_same_errors(df, options, monkeypatch):
    df = df.assign(w=1 + df["id"] % 3, region=df["id"] % 4)
    call = {"method": "counts", "base_age": 70, "exit_age": 80, "close": "stop", **options}
    in_full = df.dtms.fit(**call)
    monkeypatch.setattr("tidydtms._models.empirical._MOST_SCORES", 0)
    model = df.dtms.fit(**call)
    assert model._fit.delta.standardise.shape[1] == model._fit.parameter_count
    assert_same(model.rewards(["lexp", "mdur"]), in_full.rewards(["lexp", "mdur"]))
    drawn = (one.bootstrap(2000, method="normal", rng=1).rewards() for one in (model, in_full))
    np.testing.assert_allclose(*(totals(table)["std_error"] for table in drawn), rtol=0.08)


def test_survival_by_day_has_the_error_of_a_mean():
    """Without censoring, the product of the daily shares is the observed survival curve."""
    days = np.random.default_rng(0).integers(1, 1400, 300)
    subject = np.repeat(np.arange(len(days)), days + 1)
    age = np.concatenate([np.arange(last + 1) for last in days])
    state = np.where(age == days[subject], "dead", "alive")
    df = pd.DataFrame({"id": subject, "age": age, "state": state})
    model = df.dtms.fit(method="counts", step=1)
    assert model._fit.group_fits[0].only_free
    life = model.rewards(close="stop").iloc[-1]
    assert life["estimate"] == pytest.approx(days.mean() - 0.5)
    assert life["std_error"] == pytest.approx(days.std(ddof=1) / np.sqrt(len(days)))


def test_a_closing_pair_adds_the_square_of_its_exposure_to_the_model_variance():
    df = panel(*["0:a 1:a", "0:a 1:dead", "0:a 0.5:?"] * 40)
    options = {"unknown": "?", "step": 1, "deaths": "exact", "ages": "exact", "close": "stop"}
    table = df.dtms.fit(method="counts", cov="model", **options).probabilities()
    died, exposure = np.repeat([0, 1, 0], 40), np.repeat([1, 1, 0.5], 40)
    residuals = died - exposure * died.sum() / exposure.sum()
    expected = np.sqrt(residuals @ residuals) / exposure.sum()
    assert pick(table, "std_error", age=0, destination="dead") == pytest.approx(expected)


def test_an_empty_age_borrows_from_the_nearest_and_at_a_tie_from_the_younger():
    df = panel(*["0:a 1:a", "0:a 1:dead", *["4:a 5:a"] * 3, "4:a 5:dead"] * 30)
    with warns("FitWarning: Empty cells.*'a' at ages 1, 2, 3"):
        table = df.dtms.fit(method="counts", close="stop").probabilities()
    dying = table.query("destination == 'dead'")["estimate"]
    assert dying.tolist() == pytest.approx([0.5, 0.5, 0.5, 0.25, 0.25])
