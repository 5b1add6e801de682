"""Each death is matched by the time in which it could have been seen."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

from tests.helpers import assert_same, on_dask, panel, pick, warns


def life(model, **options):
    return model.rewards(**{"close": "open", **options}).iloc[-1]


def assert_same_lives(*models):
    assert_same(*(model.rewards(close="open") for model in models))


def register(n=20_000, closes=6.0, waves=(0, 2, 4), seed=0):
    """A constant hazard of 0.1, seen at waves, with exact deaths until the register closes."""
    death, ids = np.random.default_rng(seed).exponential(10, n), np.arange(n)
    rows = [pd.DataFrame({"id": ids, "age": t, "state": "well"})[death > t] for t in waves]
    rows.append(pd.DataFrame({"id": ids, "age": death, "state": "dead"})[death <= closes])
    df = pd.concat(rows, ignore_index=True).assign(closes=closes)
    return df, np.minimum(death, closes).sum() / (death <= closes).sum()


def test_a_register_that_runs_past_the_last_wave():
    df, exposure_by_deaths = register()
    with warns(r"would fall by 2\d%.*`alive_until`"):
        assert life(df.dtms.fit("1"))["estimate"] < 8
    with warns():
        model = df.dtms.fit("1", alive_until="closes")
        df.dtms.fit("1", alive_until="age")
    assert life(model)["estimate"] == pytest.approx(exposure_by_deaths, abs=0.05)
    by_default = df.rename(columns={"closes": "alive_until"}).dtms.fit("1")
    assert_same_lives(by_default, model)


@pytest.mark.parametrize("closes", [4.3, 5, 6.9, 11.1])
def test_a_register_that_closes_between_two_steps(closes):
    df, exposure_by_deaths = register(closes=closes)
    gaps = "bridge" if closes > 7 else "auto"  # "auto" warns where many deaths are late
    model = df.dtms.fit("1", alive_until="closes", gaps=gaps)
    assert life(model)["estimate"] == pytest.approx(exposure_by_deaths, abs=0.15)
    survivors = df.drop_duplicates("id", keep="last").query("state == 'well'")
    rows = pd.concat([df, survivors.assign(age=closes, state="?")])
    assert_same_lives(rows.dtms.fit("1", unknown="?", gaps=gaps), model)


@warns("only 5 clusters", "fewer than 50 transitions")
def test_the_likelihood_of_closing_pairs_by_hand():
    df = panel("0:a 1:a 3.25:?", "0:a 0.1:?", "0:a 2.5:dead", "0:a 1:a 1.3:dead", "0:a 2:?")

    def loglik(p):
        return 8 * np.log(1 - p) + np.log((1 - 0.25 * p) * (1 - 0.1 * p) * p**2)

    best = optimize.minimize_scalar(lambda p: -loglik(p), bounds=(0, 1), options={"xatol": 1e-9})
    model = df.dtms.fit("1", unknown="?", step=1, deaths="exact", gaps="bridge", close="open")
    assert model.loglik == pytest.approx(-best.fun)
    assert pick(model.probabilities(), age=0, destination="dead") == pytest.approx(best.x)
    assert model.goodness().query("destination == 'dead'")["observed"].sum() == pytest.approx(2)


@warns("only 9 clusters", "fewer than 50 transitions")
def test_a_fraction_is_exposure_for_observed_shares():
    histories = ["0:a 1:a"] * 3 + ["0:a 1:b", "0:a 0.4:dead", "0:a 0.5:?", "0:a 0.25:?"]
    df = panel(*histories, "0:b 0.5:?", "0:b 0.7:dead")
    options = {"method": "counts", "unknown": "?", "step": 1, "close": "stop", "absorbing": "dead"}
    table = df.dtms.fit(**options).probabilities()
    dying = 1 / 5.75
    expected = [0.75 * (1 - dying), 0.25 * (1 - dying), dying, 0, 1 / 3, 2 / 3]
    np.testing.assert_allclose(table["estimate"], expected)

    # The sandwich is that of the derivatives in each subject's weight.
    def weighted(subject, change):
        model = df.assign(w=1 + change * (df["id"] == subject)).dtms.fit(weights="w", **options)
        return model.probabilities()["estimate"]

    slopes = [(weighted(i, 1e-5) - weighted(i, -1e-5)) / 2e-5 for i in range(1, 10)]
    np.testing.assert_allclose(table.dtms.cov(), 9 * np.cov(slopes, rowvar=False), atol=1e-8)


@pytest.mark.parametrize(("deaths", "cap"), [("exact", 1.5), ("wave", 1)])
def test_observed_shares_count_a_closing_pair_only_as_long_as_they_count_deaths(deaths, cap):
    df = panel(*["0:a 1:a", "0:a 1:dead", "0:a 0.5:?", "0:a 1.25:?", "0:a 4:?"] * 40, "0:a 4:dead")
    options = {"unknown": "?", "step": 1, "deaths": deaths, "ages": "exact", "close": "stop"}
    model = df.dtms.fit(method="counts", **options)
    exposure = 1 + 1 + 0.5 + min(1.25, cap) + cap
    assert pick(model.probabilities(), age=0, destination="dead") == pytest.approx(1 / exposure)


@warns("gaps are bridged", "misstates elapsed time")
def test_the_largest_value_counts_and_the_audit_adds_up():
    df = panel("0:a 1:a 2:a", "0:a 1:a 1.5:dead", "0:a", "0:a 1:a", "0:a 1:a 1.2:a")
    df["alive_until"] = [2.5, 3.5, np.nan, 9, 9, 9, 0.2, 0.5, 0.5, 1.2, 1.2, 1.2]
    df.loc[12] = [3, np.nan, None, 0.3]
    rows = df.dtms.transitions(step=1)
    closing = rows[rows["destination"].isna()]
    assert closing[["id", "age", "age_end"]].to_numpy().tolist() == [
        [1, 2, 3.5],
        [3, 0, 0.3],
        [5, 1, 1.2],
    ]
    count = df.dtms.audit(step=1).set_index("item")["count"]
    rows_in = count[count.index.str.match("rows (supplied|added)")].sum()
    assert 2 * rows_in == count[count.index.str.startswith("rows")].sum()


def test_a_closing_transition_starts_where_the_last_one_ended():
    rows = [(1, 0, 1, "a", "b"), (2, 0, 1, "b", "a"), (2, 1, 2, "a", "dead"), (3, 1, 2, "b", "a")]
    df = pd.DataFrame(rows, columns=["id", "age", "age_end", "origin", "destination"])
    table = df.assign(closes=2.5).dtms.transitions(alive_until="closes", deaths="wave")
    closing = table.loc[table["destination"].isna(), ["id", "age", "age_end", "origin"]]
    assert closing.to_numpy().tolist() == [[1, 1, 2.5, "b"], [3, 2, 2.5, "a"]]


def test_transitions_can_be_closed_and_fitted_again():
    df = register(2000, closes=6.9)[0]
    model = df.dtms.fit("1", alive_until="closes")
    written = df.rename(columns={"closes": "alive_until"}).dtms.transitions()
    assert_same_lives(written.dtms.fit("1"), model)
    rows = df.dtms.transitions(gaps="bridge", alive_until="age")
    assert_same_lives(rows.dtms.fit("1", alive_until="closes"), model)


@pytest.mark.parametrize("options", [{"formula": "1"}, {"method": "counts"}], ids=str)
def test_weights_clusters_the_bootstrap_and_dask(options):
    df = register(3000, closes=5.3)[0].assign(
        w=lambda t: 1 + t["id"] % 3, psu=lambda t: t["id"] % 99
    )
    options |= {"alive_until": "closes", "cluster": "psu", "close": "open"}
    model = df.dtms.fit(weights="w", **options)
    copies = df.loc[df.index.repeat(df["w"])]
    copies = copies.assign(id=copies["id"] * 3 + copies.groupby(level=0).cumcount())
    assert_same(copies.dtms.fit(**options).rewards(), model.rewards())
    drawn = life(model.bootstrap(200, rng=1))["std_error"]
    assert drawn == pytest.approx(life(model)["std_error"], rel=0.15)
    assert_same(on_dask(df).dtms.fit(weights="w", **options).rewards(), model.rewards())


def test_dropping_closing_pairs_is_a_warning():
    df = register(2000)[0]
    with warns("leaves out the survivors' closing pairs"):
        model = df.dtms.fit("1", alive_until="closes", gaps="drop")
    assert_same_lives(model, df.dtms.fit("1", alive_until="age"))


def test_statsmodels_leaves_part_steps_out():
    df = register(2000, closes=5)[0]
    with warns("no part-steps"):
        theirs = df.dtms.fit("age", alive_until="closes").to_statsmodels()
    assert theirs.llf == pytest.approx(df.dtms.fit("age", alive_until="age").loglik)


def test_follow_up_without_deaths_is_a_warning():
    df = register(2000)[0].assign(closes=12)
    with warns("no death is recorded over 2.02.*understated"):
        df.dtms.fit("1", alive_until="closes")


@pytest.mark.parametrize("weight", [0, np.nan])
def test_losing_deaths_out_of_proportion_is_reported(df, weight):
    before_death = df.groupby("id")["state"].shift(-1) == "dead"
    for hit in (before_death, before_death.groupby(df["id"]).transform("any")):
        weights = np.where(hit & (df["id"] % 5 == 0), weight, 1)
        with warns(r"(19|2\d)\.\d% of deaths but .*understated"):
            df.assign(w=weights).dtms.fit(weights="w")


def test_a_subpopulation_or_a_chance_loss_is_no_warning(df):
    with warns():
        for weights in (df["sex"] == "male", df.index % 9 > 0):
            df.assign(w=weights * 1).dtms.fit(weights="w")


def test_few_deaths_off_the_step_or_without_an_age_are_reported(df):
    some = (df["state"] == "dead") & (df["id"] % 25 == 0)
    with warns(r"[34]\.\d% of deaths but 0\.\d% of pairs"):
        df.assign(age=df["age"] + some).dtms.fit()
    with warns(r"missing id or age.*[34]\.\d% of deaths"):
        df.assign(age=df["age"].mask(some)).dtms.fit()


@pytest.mark.parametrize(
    ("closes", "message"),
    [(np.nan, "missing or below"), (-50, "missing or below"), (5, "deaths come after")],
)
def test_an_unusable_column_is_a_warning(closes, message):
    df = register(2000)[0]
    with warns(f"{message}.*`alive_until`"):
        df.assign(alive_until=df["closes"].mask(df["id"] % 2 == 0, closes)).dtms.audit()


def test_unusable_values_are_counted_among_all_survivors():
    df = register(2000)[0]
    survivors = df.drop_duplicates("id", keep="last").query("state == 'well'")["id"]

    def audit(lacking):
        df.assign(alive_until=df["closes"].mask(df["id"].isin(survivors[:lacking]))).dtms.audit()

    with warns():
        audit(1)
    with warns(f"For 100 of {len(survivors):,} survivors"):
        audit(100)


def test_a_death_without_a_visit_is_not_compared_with_the_subject_before():
    with warns():
        panel("0:a 1:a", "5:dead", "0:a 1:dead").assign(alive_until=[1, 1, 3, 1, 1]).dtms.audit()
