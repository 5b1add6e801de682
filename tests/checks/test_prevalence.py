"""Observed prevalence, against weighted means and a sandwich written out."""

import numpy as np
import pandas as pd
import pytest
import scipy

import tidydtms
from tests.helpers import assert_same, panel, pick, warns

KEYS = {"group": "sex=male", "age_range": "70-90", "outcome_state": "mild"}
OPTIONS = {"by": "sex", "age_ranges": [(50, 80), (70, 90)]}


def share(df, weights):
    """That of `KEYS`, and each row's influence on it."""
    weight = weights * (df["state"] != "dead") * (df["sex"] == "male") * df["age"].between(70, 89)
    mean = np.average(df["state"] == "mild", weights=weight)
    return mean, weight * ((df["state"] == "mild") - mean) / weight.sum()


def test_a_weighted_mean_and_its_sandwich(df):
    df = df.assign(w=1 + df.index % 4, psu=df["id"] % 5, region=df["id"] % 4)
    table = df.sample(frac=1, random_state=0).dtms.prevalence(
        weights="w", cluster="psu", strata="region", **OPTIONS
    )
    mean, influence = share(df, df["w"])
    totals = influence.groupby([df["region"], df["psu"]]).sum().unstack()
    error = np.sqrt(5 * totals.var(axis=1).sum())
    assert pick(table, **KEYS) == pytest.approx(mean, rel=1e-12)
    assert pick(table, "std_error", **KEYS) == pytest.approx(error, rel=1e-9)
    margin = scipy.stats.t.ppf(0.975, 20 - 4) * error / (mean * (1 - mean))
    high = scipy.special.expit(scipy.special.logit(mean) + margin)
    assert pick(table, "conf_high", **KEYS) == pytest.approx(high)
    assert table.dtms.derive(lambda shares: shares.sum())["std_error"][0] < 1e-7


def test_replicate_weights(df):
    factors = np.random.default_rng(0).uniform(0.5, 1.5, (2001, 4))[df["id"]]
    df = df.join(pd.DataFrame(factors).add_prefix("rep")).assign(w=1)
    replicates = tidydtms.replicate_weights("rep*", kind="brr")
    table = df.dtms.prevalence(weights="w", replicates=replicates, **OPTIONS)
    shifts = [share(df, weights)[0] - share(df, 1)[0] for weights in factors.T]
    assert pick(table, "std_error", **KEYS) == pytest.approx(np.sqrt(np.mean(np.square(shifts))))


def test_a_cross_section_is_binomial(df):
    first = df.drop_duplicates("id")
    table = first.dtms.prevalence(age_ranges=[0, np.inf])
    shares = first["state"].value_counts(normalize=True, sort=False)[:3].to_numpy()
    np.testing.assert_allclose(table["estimate"], shares)
    np.testing.assert_allclose(table["std_error"], np.sqrt(shares * (1 - shares) / 1999))


def test_it_reads_a_panel_as_a_fit_does(df):
    gone = (df.index % 11 == 0) & (df["id"] == df["id"].shift(-1))
    coded = df.assign(state=df["state"].cat.add_categories(["alive", "-9"]))
    coded.loc[gone & (df["state"] != "dead"), "state"] = "alive"
    coded.loc[gone & (df["id"] % 2 == 0), "state"] = "-9"
    found = pd.concat([coded, coded[:50]]).dtms.prevalence(unknown="alive", missing=-9)
    np.testing.assert_allclose(found["estimate"], df[~gone].dtms.prevalence()["estimate"])
    before_the_last = df[df["id"] == df["id"].shift(-1)]
    moves = df.dtms.transitions()
    expected = before_the_last.dtms.prevalence(absorbing=[])
    assert_same(moves.dtms.prevalence(states=["none", "mild", "severe"]), expected)


def test_what_is_missing_or_lonely_is_said(df):
    with warns(r"dropped.*'sex' \(1\)"):
        df.assign(sex=df["sex"].mask(df.index == 0)).dtms.prevalence(by="sex")
    with warns("one subject or cluster"):
        table = df.assign(alone=df["id"] == 1).dtms.prevalence(by="alone")
    assert table["std_error"].isna().equals(table["alone"])
    with pytest.raises(tidydtms.DtmsError, match="Nobody is seen"):
        df.dtms.prevalence(age_ranges=[0, 10])


@pytest.fixture(scope="module")
def clinic():
    """Lives by the quarter, and the visits to them: the ill each quarter, the well each year."""
    rng, n = np.random.default_rng(0), 6000
    upto = np.cumsum([[0.975, 0.02, 0.005], [0.06, 0.91, 0.03], [0, 0, 1]], axis=1)[:, :2]
    state, due, rows = (rng.random(n) < 0.2).astype(int), np.zeros(n), []
    for quarter in range(45):
        seen = due == quarter
        rows.append(
            pd.DataFrame({"id": range(n), "age": 50 + quarter / 4, "state": state, "seen": seen})
        )
        due = np.where(seen, quarter + np.array([4, 1, 99])[state], due)
        state = (rng.random((n, 1)) > upto[state]).sum(axis=1)
    lives = pd.concat(rows).sort_values(["id", "age"], ignore_index=True)
    lives["state"] = np.array(["well", "ill", "dead"])[lives["state"]]
    return lives, lives[lives["seen"]]


def as_transitions(visits):
    following = visits.groupby("id").shift(-1)
    moves = visits.assign(age_end=following["age"], destination=following["state"])
    return moves.rename(columns={"state": "origin"}).dropna()


@pytest.mark.parametrize(
    "form", [lambda v: v, as_transitions, lambda v: as_transitions(v).drop(columns="id")]
)
def test_frequent_visits_do_not_make_a_state_common(clinic, form):
    lives, visits = clinic
    alive, limits = lives[lives["state"] != "dead"], [50, 51, 55, 60]
    truth = (
        (alive["state"] == "ill")
        .groupby(pd.cut(alive["age"], limits, right=False), observed=True)
        .mean()
    )
    table = form(visits).dtms.prevalence(age_ranges=limits).query("outcome_state == 'ill'")
    np.testing.assert_allclose(table["estimate"], truth, atol=0.005)


def test_time_by_hand_with_its_sandwich_and_replicates():
    """The step is 1. The ill have gaps of 1 and the well of 2, but for a gap of 30 that counts as 6."""
    histories = [
        "0:ill 1:ill 2:well 4:well",
        "0:well 2:well 4:ill 4.5:dead",
        "0:well 2:well 3:dead",
        "3:ill",
    ]
    df = panel(*histories * 5, "0:well 30:ill")
    df = df.assign(w=1 + df["id"] % 3)
    mean_gap = (20 * 2 + 6) / 21
    ill = np.array([2, 1.5, 0, 1] * 5 + [3.5])
    well = np.array([3, 3.5, 2.5 + mean_gap / 2, 0] * 5 + [3.5])
    w = df.groupby("id")["w"].first().to_numpy()
    options = {"weights": "w", "age_ranges": [0, 99]}

    def of(w):
        return w @ ill / (w @ (ill + well))

    table = df.dtms.prevalence(**options)
    influence = w * (ill - of(w) * (ill + well)) / (w @ (ill + well))
    assert pick(table, outcome_state="ill") == pytest.approx(of(w))
    assert table["std_error"][0] == pytest.approx(np.sqrt(21 * influence.var(ddof=1)))
    weights = w * np.random.default_rng(0).uniform(0.5, 1.5, (4, 21))
    df = df.join(pd.DataFrame(weights.T[df["id"] - 1]).add_prefix("rep"))
    table = df.dtms.prevalence(replicates=tidydtms.replicate_weights("rep*", kind="brr"), **options)
    assert table["std_error"][0] == pytest.approx(
        np.sqrt(np.mean([(of(r) - of(w)) ** 2 for r in weights]))
    )


@warns("Visits end within the range 60-61")
def test_counts_of_uneven_transitions_are_as_many_rows(clinic):
    moves = as_transitions(clinic[1][:20000]).drop(columns="id")
    counted = moves.value_counts().reset_index()
    assert_same(counted.dtms.prevalence(counts="count"), moves.dtms.prevalence())


@pytest.mark.parametrize("stored", [lambda a: a.round(2), lambda a: a.astype("float32")])
def test_rounded_months_and_exact_deaths_leave_a_panel_regular(df, stored):
    age = stored(50 + (df["age"] - 50 - 0.7 * (df["state"] == "dead")) / 12)
    table = df.assign(age=age).dtms.prevalence(age_ranges=[0, 99])
    shares = df.query("state != 'dead'")["state"].value_counts(normalize=True, sort=False)[:3]
    np.testing.assert_allclose(table["estimate"], shares, rtol=1e-13)
