"""Weights reach every number that is computed from the sample."""

import numpy as np
import pytest

from tests.helpers import pick, warns


@pytest.fixture
def weighted(df):
    """Weights that differ by category, state and amount."""
    return df.assign(
        w=1 + 3 * (df["educ"] == "high") + 2 * (df["state"] == "mild") + df["drinks"] % 2
    )


@pytest.mark.parametrize(
    "options",
    [{"formula": "age + sex * educ + drinks"}, {"method": "counts", "by": "sex"}],
    ids=str,
)
def test_whole_weights_give_the_estimates_of_repeated_rows(weighted, options):
    rows = weighted.dtms.transitions()
    grid = {"base_age": 70, "exit_age": 95, "close": "stop", "initial_ages": (70, 75)}
    call = {"states": ["none", "mild", "severe"], **grid, **options}
    one, other = (
        rows.dtms.fit(weights="w", **call),
        rows.loc[rows.index.repeat(rows["w"])].dtms.fit(**call),
    )
    np.testing.assert_allclose(one.rewards()["estimate"], other.rewards()["estimate"], rtol=1e-8)
    assert one.loglik == pytest.approx(other.loglik)
    columns = ["observed", "expected"]
    np.testing.assert_allclose(one.goodness()[columns], other.goodness()[columns], rtol=1e-6)


def test_residuals_do_not_depend_on_the_scale_of_weights(weighted):
    one, other = (weighted.assign(w=weighted["w"] * k).dtms.fit(weights="w") for k in (1, 50))
    np.testing.assert_allclose(one.goodness()["residual"], other.goodness()["residual"], atol=1e-6)


def test_initial_shares_under_the_model_covariance_are_multinomial(df):
    ill = df.dtms.transitions().query("age == 50")["origin"] == "mild"
    table = df.dtms.fit(cov="model").occupancy()
    error = pick(table, "std_error", age=50, initial_state="total", outcome_state="mild")
    assert error == pytest.approx(np.sqrt(ill.mean() * (1 - ill.mean()) / len(ill)))
    drawn = df.dtms.fit(cov="model").bootstrap(2000, method="normal", rng=1)
    table = drawn.occupancy(exit_age=52, close="stop")
    spread = pick(table, "std_error", age=50, initial_state="total", outcome_state="mild")
    assert spread == pytest.approx(error, rel=0.06)


def test_one_subject_is_one_cluster_however_large_its_counts(df):
    rows = df.dtms.transitions()
    lone = rows.groupby("id")["destination"].nunique().idxmax()
    rows = rows.assign(alone=rows["id"] == lone, n=np.where(rows["id"] == lone, 100, 1))
    with warns("'alone=True' lie in one cluster"):
        model = rows.dtms.fit("age + alone", counts="n")
    assert model._fit.in_one_cluster == [{"alone": 1}]
