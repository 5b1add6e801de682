"""Flexible models on thin panels, and `penalty`."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from scipy.special import log_softmax

import tidydtms
from tests import designs
from tests.helpers import assert_same, on_dask, panel, pick, totals, warns

NESTED = ["age", "age + sex", "age + I(age**2) + sex", "bs(age, df=5) + sex"]


def thin_panel(seed, bridged):
    if not bridged:
        return tidydtms.datasets.cognition(n=70, rng=seed), {}
    rng = np.random.default_rng(seed)
    df = designs.survey(designs.Lives.simulate(90, rng), rng, missed=0.2)
    return df.assign(sex=df["id"] % 2), {"step": 1, "gaps": "bridge", "alive_until": "closes"}


@pytest.mark.parametrize("bridged", [False, True])
@pytest.mark.parametrize("seed", [1, 2, 3])
@warns("borrowed from ages")
def test_every_model_fits_at_least_as_well_as_those_within_it(seed, bridged):
    df, options = thin_panel(seed, bridged)
    lost = ["too few values of 'age'"] if (seed, bridged) == (3, False) else []
    several = ["The likelihood has several maxima"] if bridged and seed < 3 else []
    with warns("Separation", *lost, *several):
        logliks = [df.dtms.fit(f"origin * ({terms})", **options).loglik for terms in NESTED]
    assert (np.diff(logliks) > -0.01).all()
    with warns(*lost):
        models = [df.dtms.fit(f"origin * ({terms})", penalty=1, **options) for terms in NESTED]
    for model in models:
        table = model.rewards(close="stop")
        assert (table["std_error"] < (table["age_end"] - table["age_start"]) / 2).all()
        assert table["estimate"].notna().all()


def test_a_maximum_at_infinity_is_as_high_as_a_general_optimiser_gets():
    """One move is made at a single age, where a parabola narrows without end."""
    df = tidydtms.datasets.cognition(n=400, rng=1)
    rows = df.dtms.transitions().query("origin == 'none' and destination in ['none', 'mild']")
    rows = rows[(rows["destination"] == "none") | (rows["age"] == 70)]
    moved, age = (rows["destination"] == "mild") * 1, (rows["age"] - 70) / 10
    x = np.column_stack([age**0, age, age**2])

    def loss(beta):
        return -log_softmax(np.outer(x @ beta, [0, 1]), axis=1)[np.arange(len(x)), moved].sum()

    with warns("Separation.*penalty=1"):
        model = rows.dtms.fit(absorbing="mild")
    share, count = moved[age == 0].mean(), (age == 0).sum()
    assert model.loglik == pytest.approx(
        count * (share * np.log(share) + (1 - share) * np.log1p(-share))
    )
    assert model.loglik >= -optimize.minimize(loss, np.zeros(3)).fun - 1e-8


@warns("Separation")
def test_mvad_reaches_the_likelihood_of_nnet(shared):
    wide = shared("data/mvad.csv")
    df = (
        wide.set_index("id")
        .iloc[:, 13:]
        .set_axis(range(72), axis=1)
        .melt(var_name="age", value_name="state", ignore_index=False)
    )
    assert df.dtms.fit("origin * (age + I(age**2))", absorbing=[]).loglik >= -8716.292


@pytest.fixture
def late_onset(df):
    """Nobody is severely impaired before 80."""
    return df.assign(state=df["state"].mask((df["state"] == "severe") & (df["age"] < 80), "mild"))


def test_a_state_that_is_seen_only_at_some_ages(late_onset, tmp_path):
    with warns("'origin' is seen at too few values of 'age'.* are left out", "Separation"):
        model = late_onset.dtms.fit("origin * bs(age, df=6)")
    with warns("are NaN.*from 'severe' at '50'") as caught:
        table = model.probabilities()
    assert len(caught) == 1
    unknown = table[table["estimate"].isna()]
    assert set(unknown["origin"]) == {"severe"}
    assert 60 < unknown["age"].max() < 80
    tidydtms.save(model.chain(), tmp_path / "chain.parquet")
    with warns("are NaN"):
        years = tidydtms.load(tmp_path / "chain.parquet").rewards(from_age=[50, 85])
    assert years.query("from_age == 85 and initial_state != 'total'")["std_error"].notna().all()
    assert years.query("from_age == 50 and initial_state == 'severe'")["estimate"].isna().all()
    with pytest.raises(tidydtms.DtmsError, match="cannot be simulated"):
        model.simulate(5, initial={"severe": 1})
    with warns("rest on the penalty alone"):
        penalised = late_onset.dtms.fit("origin * bs(age, df=6)", penalty=1).rewards()
    assert totals(penalised)["std_error"].max() < 1


def test_a_state_that_is_seen_only_at_one_value_of_a_covariate(df):
    df["drinks"] = df["drinks"].mask(df["state"] == "severe", 2)
    with warns("too few values of 'drinks'.* is left out"):
        model = df.dtms.fit("age + origin * drinks")
    without = "age + drinks + I(drinks * (origin == 'mild'))"
    assert_same(
        model.rewards(at={"drinks": 2}), df.dtms.fit(without).rewards(at={"drinks": 2}), rtol=1e-6
    )
    with warns("are NaN"):
        assert totals(model.rewards(at={"drinks": 9}))["estimate"].isna().all()
    with pytest.raises(tidydtms.DtmsError, match="collinear"):
        df.assign(twice=2 * df["age"]).dtms.fit("origin * age + origin:twice")


def test_in_a_saturated_model_the_penalty_adds_one_transition_to_each_cell_in_pooled_shares():
    df = panel(*["0:a 1:a"] * 7, *["0:a 1:dead"] * 2).assign(club=lambda t: t["id"] <= 3)
    model = df.dtms.fit("club", penalty=1, cov="model", close="stop")
    table = model.probabilities(by="club", initial={"a": 1}).query("destination == 'dead'")
    share = 2.5 / 10  # 2 deaths in 9 transitions, and a half on each count
    np.testing.assert_allclose(table["estimate"], [(2 + share) / 7, share / 4])
    assert model.loglik == pytest.approx(np.log([2.25 / 7, 4.75 / 7, 3.75 / 4]) @ [2, 4, 3])
    with warns("only 9 clusters"):
        model = df.dtms.fit("club", penalty=1, close="stop")
    clustered = model.probabilities(by="club", initial={"a": 1})
    from_the_prior = np.sqrt(share / 4 * (1 - share / 4)) / 4
    assert pick(clustered, "std_error", club=True, destination="dead") > from_the_prior


@pytest.mark.parametrize("bridged", [False, True])
@warns("borrowed from ages")
def test_the_penalty_knows_no_coding_unit_or_scale(bridged):
    df, options = thin_panel(4, bridged)
    df = df.assign(w=1 + df["id"] % 3, sex=df["sex"].astype(str))
    call = {
        "penalty": 1,
        "weights": "w",
        "base_age": 60,
        "exit_age": 90,
        "close": "stop",
        **options,
    }
    expected = df.dtms.fit("origin * (age + I(age**2) + sex)", **call).rewards()
    recoded = df.assign(w=df["w"] * 1e4).dtms.fit(
        "origin * (poly(age, 2) + C(sex, contr.sum))", **call
    )
    assert_same(recoded.rewards(), expected, rtol=1e-6)
    assert_same(
        on_dask(df).dtms.fit("origin * (age + I(age**2) + sex)", **call).rewards(),
        expected,
        rtol=1e-6,
    )
    months = df.assign(
        **{name: df[name] * 12 for name in df.columns.intersection(["age", "closes"])}
    )
    call |= {"base_age": 720, "exit_age": 1080, "step": 12}
    table = months.dtms.fit("origin * (age + I(age**2) + sex)", **call).rewards()
    np.testing.assert_allclose(table["estimate"] / 12, expected["estimate"], rtol=1e-6)


@pytest.mark.parametrize(
    "formula", ["age + I(age**2) + sex * educ + drinks", "origin * (age + sex)"]
)
def test_the_penalty_moves_a_well_determined_result_by_under_a_fifth_of_its_error(df, formula):
    plain, penalised = (df.dtms.fit(formula, penalty=p).rewards(["lexp", "mdur"]) for p in (0, 1))
    assert ((penalised["estimate"] - plain["estimate"]).abs() < plain["std_error"] / 5).all()


def test_the_penalty_does_not_shorten_life_in_a_flexible_model():
    df = tidydtms.datasets.cognition(n=300)
    with warns("Separation", "are arbitrary"):
        plain = totals(df.dtms.fit("origin * bs(age, df=5)").rewards()).iloc[-1]
    penalised = totals(df.dtms.fit("origin * bs(age, df=5)", penalty=1).rewards()).iloc[-1]
    assert abs(penalised["estimate"] - plain["estimate"]) < penalised["std_error"] / 3


def test_the_bootstrap_doubts_what_rests_on_the_penalty_alone():
    df = panel(*["0:a 1:a 2:b 3:b", "0:a 1:a 2:b 3:a", "0:a 1:dead", "0:a 1:b 2:dead"] * 10)
    with warns("rest on the penalty alone"):
        model = df.dtms.fit("origin * C(age)", penalty=1, close="stop")
    errors = [
        pick(m.probabilities(), "std_error", age=0, origin="b", destination="b")
        for m in (model.bootstrap(200, rng=1), model.bootstrap(200, method="normal", rng=1))
    ]
    assert errors[0] == pytest.approx(errors[1], rel=0.25)


def test_the_bootstrap_keeps_the_penalty():
    df, _ = thin_panel(1, False)
    model = df.dtms.fit("origin * age", penalty=1)
    errors = model.bootstrap(40, rng=1).coefficients()["std_error"]
    assert (errors < 3 * model.coefficients()["std_error"]).all()
    assert "Penalty" in model.summary()


def test_a_wild_error_is_a_warning_that_the_penalty_settles(df):
    doomed = df["id"].isin(df.loc[df["state"] == "dead", "id"])
    df["club"] = ~doomed & (df["id"] % 5 == 0)
    wild = "more than its ages, 50-110, allow.*penalty=1"
    with warns(wild, "Separation", "are arbitrary", "still be alive"):
        df.dtms.fit("age + club").rewards()
    assert df.dtms.fit("age + club", penalty=1).rewards()["std_error"].max() < 5


def test_bad_penalties_and_failures_are_named(df, monkeypatch):
    for options in ({"penalty": -1}, {"penalty": "firth"}, {"penalty": 1, "method": "counts"}):
        with pytest.raises(tidydtms.DtmsError, match="`penalty`"):
            df.dtms.fit(**options)
    monkeypatch.setattr("tidydtms._models.solver._ITERATIONS", 3)
    with pytest.raises(tidydtms.DtmsError, match="moving in '.*' for transitions to '.*penalty=1"):
        df.dtms.fit()


def test_a_cell_without_events_has_a_wide_error_under_the_penalty():
    """For a saturated model, the sandwich of independent transitions is the inverse information."""
    counts = pd.DataFrame(
        {"rare": [0, 0, 1], "destination": ["a", "dead", "a"], "n": [1442, 68, 82]}
    )
    counts = counts.assign(age=0, origin="a")
    options = {"counts": "n", "step": 1, "penalty": 1}
    sandwich, information = (
        counts.dtms.fit("rare", cov=cov, **options).odds_ratios() for cov in ("cluster", "model")
    )
    np.testing.assert_allclose(sandwich["std_error"], information["std_error"], rtol=1e-3)
    assert sandwich["conf_high"][0] > 1


ORDERS = [["none", "mild", "severe"], ["severe", "mild", "none"], ["mild", "severe", "none"]]


def sparse_panel(seed, share):
    """A hundred people in three living states, seen in a random share of the years."""
    df = tidydtms.datasets.cognition(n=100, rng=seed).astype({"state": str, "sex": str})
    return df[(np.random.default_rng(seed).random(len(df)) < share) | (df["state"] == "dead")]


def fit_in_order(df, formula, order, **options):
    states = [*order, "dead"]
    return df.dtms.fit(formula, states=states, step=1, gaps="bridge", deaths="wave", **options)


def chances(model):
    table = model.probabilities(
        by="sex", base_age=60, exit_age=85, close="stop", initial={"none": 1}
    )
    keys = ["sex", "age", "origin", "destination"]
    return table.astype(dict.fromkeys(keys, str)).set_index(keys)["estimate"].sort_index()


def test_a_thin_bridged_fit_knows_no_order_of_states_rows_or_levels():
    """A search in the coefficients ends at -202.53 in the first order and -202.78 in the second."""
    df, formula = sparse_panel(5, 0.3), "origin * (age + sex)"
    levels = pd.CategoricalDtype(sorted(set(df["sex"]), reverse=True))
    frames = [df, df.sample(frac=1, random_state=0), df.astype({"sex": levels})]
    with warns("FitWarning: Separation.*several maxima.*penalty=1") as caught:
        models = [fit_in_order(f, formula, order) for f, order in zip(frames, ORDERS, strict=True)]
    assert len(caught) == len(models)
    assert models[0].loglik > -202.53
    for model in models[1:]:
        assert model.loglik == pytest.approx(models[0].loglik, abs=1e-3)


@pytest.mark.parametrize("forbid", [[], [("none", "severe")]])
def test_a_penalised_bridged_fit_knows_no_order_of_states(forbid):
    df = sparse_panel(1, 0.3)
    if forbid:  # the move is then seen only across gaps, where a detour explains it
        jumps = (
            (df["state"].shift() == "none") & (df["state"] == "severe") & (df["age"].diff() == 1)
        )
        df = df[~df["id"].isin(df.loc[jumps, "id"])]
    first, *others = (
        chances(fit_in_order(df, "origin * (age + sex)", order, penalty=1, forbid=forbid))
        for order in ORDERS
    )
    for other in others:
        np.testing.assert_allclose(other, first, atol=1e-8)


def test_several_maxima_are_a_warning_that_the_penalty_settles():
    df = sparse_panel(7, 0.4)
    with warns("FitWarning: The likelihood has several maxima.*penalty=1") as caught:
        model = fit_in_order(df, "origin * age", ORDERS[0])
        spread = fit_in_order(on_dask(df), "origin * age", ORDERS[1])
    message, again = (str(warning.message) for warning in caught)
    assert message == again
    best, *others = map(float, re.findall(r"-\d+\.\d+", message))
    assert best == round(model.loglik, 2)
    assert best - 5 < min(others) <= max(others) < best
    assert spread.loglik == pytest.approx(model.loglik, abs=1e-8)
    fit_in_order(df, "origin * age", ORDERS[0], penalty=1)


def test_several_maxima_are_also_found_where_pairs_are_subsampled(monkeypatch):
    monkeypatch.setattr("tidydtms._models.problem._LEAST_PAIRS", 100)
    with warns("several maxima"):
        model = fit_in_order(sparse_panel(7, 0.4), "origin * age", ORDERS[0])
    assert model.loglik == pytest.approx(-264.184, abs=1e-3)
