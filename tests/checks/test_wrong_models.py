"""The checks expose a covariate that acts on one move, and a process that remembers."""

import numpy as np
import pandas as pd
import pytest

import tidydtms
from tests.helpers import pick, warns


def simulate(people, treatment=0.0, memory=0.0):
    """A treatment raises the odds of recovery, and so does having been well the year before."""
    rng = np.random.default_rng(0)
    treated, states = rng.random(people) < 0.5, np.zeros((people, 11), int)
    for year in range(10):
        now, before = states[:, year], states[:, max(year - 1, 0)]
        recovery = -1 + treatment * treated + memory * (before == 0)
        odds = np.exp([(now == 1) * recovery, (now == 0) * -2.0, -4 + 1.5 * now + 0.05 * year])
        drawn = (rng.random(people) * odds.sum(axis=0) > odds.cumsum(axis=0)[:2]).sum(axis=0)
        states[:, year + 1] = np.where(now == 2, 2, drawn)
    person, year = np.indices(states.shape).reshape(2, -1)
    state = pd.Categorical.from_codes(states.ravel(), ["well", "ill", "dead"])
    return pd.DataFrame(
        {"id": person, "age": 60 + year, "state": state, "treated": treated[person]}
    )


@pytest.mark.parametrize("bridged", [False, True])
def test_a_covariate_that_acts_on_one_move(bridged):
    df = simulate(8000, treatment=1)
    options = {"gaps": "bridge", "deaths": "wave", "step": 1} if bridged else {}
    df = df[df["age"] % 3 != 1] if bridged else df
    additive, right = (
        df.dtms.fit(f, **options) for f in ("age + treated", "origin * (age + treated)")
    )
    whole = {"age_ranges": [60, 70]}
    assert additive.goodness(**whole)["residual"].abs().max() < 3
    assert additive.goodness(by="treated", **whole)["residual"].abs().max() > 4
    assert right.goodness(by="treated", **whole)["residual"].abs().max() < 1
    assert pick(right.anova(), "p_value", term="origin:treated") < 1e-6


@pytest.mark.parametrize("bridged", [False, True])
def test_a_process_that_remembers(bridged):
    options = {"gaps": "bridge", "deaths": "wave", "step": 1} if bridged else {}
    for memory in (0, 1):
        df = simulate(8000, memory=memory)
        table = (df[df["age"] % 4 != 3] if bridged else df).dtms.markov_test(
            "origin * age", **options
        )
        assert table["origin"].tolist() == ["well", "ill", "total"]
        assert (table["p_value"][1:] < (1e-6 if memory else 0.01)).tolist() == [bool(memory)] * 2


def test_markov_test_is_the_previous_state_as_a_covariate():
    df = simulate(3000, memory=0.3).assign(w=lambda d: 1 + d["id"] % 3, psu=lambda d: d["id"] % 40)
    design, before = {"weights": "w", "cluster": "psu"}, df.copy()
    model = df.dtms.fit("age")
    table = df.dtms.markov_test("origin * age", **design)
    assert df.dtms.model is model
    pd.testing.assert_frame_equal(df, before)
    df["previous"] = df.groupby("id")["state"].shift()
    with warns("dropped for a missing value.*'previous'"):
        rows = df.dtms.fit("origin * (age + previous)", **design).coefficients()
    expected = rows[rows["term"].str.contains("previous")].dtms.wald()
    np.testing.assert_allclose(table.iloc[-1:, 1:], expected, rtol=1e-6)
    moves = df.dtms.transitions().dtms.markov_test("origin * age", states=["well", "ill"], **design)
    np.testing.assert_allclose(moves["statistic"], table["statistic"], rtol=1e-6)


def test_markov_test_takes_any_labels_and_groups():
    df, cut = simulate(3000), 64
    odd = df["state"].cat.rename_categories({"well": "it's `fine`", "ill": '") + ('})
    found = df.assign(state=odd, previous_state=0).dtms.markov_test("I(age > cut)", by="treated")
    apart = [rows.dtms.markov_test(f"I(age > {cut})") for _, rows in df.groupby("treated")]
    np.testing.assert_allclose(
        found["statistic"], apart[0]["statistic"] + apart[1]["statistic"], rtol=1e-6
    )


def test_markov_test_pools_rare_histories_and_rare_moves():
    """The model is saturated, so each effect is a function of a table's counts."""
    states = ["a", "b", "c", "d", "dead"]
    after = {  # The destinations from a, by the state before it.
        "a": [2000, 200, 20, 6, 4],
        "b": [300, 50, 1, 5, 3],
        "c": [60, 12, 1, 1, 1],
        "d": [50, 2, 1, 1, 1],
    }
    lives = [
        (b, "a", d) for b in after for d, n in zip(states, after[b], strict=True) for _ in range(n)
    ]
    lives += [("a", origin, destination) for origin in "bcd" for destination in states] * 10
    person, age = np.indices((len(lives), 3)).reshape(2, -1)
    df = pd.DataFrame({"id": person, "age": age, "state": np.ravel(lives)})
    found = df.dtms.markov_test("1", cov="model").iloc[0]

    # After c or d, under 20 moves are expected, so they are one history. Its moves to c, d and dead
    # are too few to test. After b, under 5 of each of those are expected, so they are one effect.
    counts = np.array([after["a"], after["b"], np.add(after["c"], after["d"])], dtype=float)
    shares = counts[:, 2:].sum(axis=0) / counts[:, 2:].sum()

    def effects(n):
        odds = n / n[:, :1]
        ratios = odds / odds[0]
        return np.log([ratios[1, 1], shares @ ratios[1, 2:], ratios[2, 1]])

    steps = 1e-20j * np.eye(counts.size).reshape(-1, *counts.shape)
    slopes = np.array([effects(counts + step).imag / 1e-20 for step in steps])
    covariance = slopes.T @ (counts.reshape(-1, 1) * slopes)
    assert (found["origin"], found["df"]) == ("a", 3)
    statistic = effects(counts) @ np.linalg.solve(covariance, effects(counts))
    assert found["statistic"] == pytest.approx(statistic, rel=1e-6)


def test_markov_test_needs_three_observations():
    with pytest.raises(tidydtms.DtmsError, match="three observations"):
        simulate(500).query("age >= 69").dtms.markov_test("1")


def test_goodness_by_covariates_counts_each_class(df):
    table = df.dtms.fit("age + educ + drinks", by="sex").goodness(by=["educ", "drinks"])
    assert table["drinks"].nunique() == 4
    counted = (
        df.dtms.transitions().astype(str).value_counts(["sex", "educ", "origin", "destination"])
    )
    observed = table.groupby(["sex", "educ", "origin", "destination"])["observed"].sum()
    np.testing.assert_allclose(observed[counted.index], counted)
    with pytest.raises(tidydtms.DtmsError, match="not in the model"):
        df.dtms.fit("age").goodness(by="sex")
