"""Observed prevalence, against weighted means and a sandwich written out."""

import numpy as np
import pandas as pd
import pytest
import scipy

import tidydtms
from tests.helpers import assert_same, pick, warns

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
    gone = df.index % 11 == 0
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
