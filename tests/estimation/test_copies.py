"""Results do not depend on threads, pickling, saving or the order of calls."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import tidydtms
from tests.helpers import assert_same, on_dask

CALLS = [
    {"at": {"sex": "female"}, "initial_ages": (50, 53)},
    {"at": {"sex": "male"}, "initial_ages": (50, 53)},
    {"initial_ages": (51, 58)},
    {"at": {"sex": "male"}, "initial_ages": (52, 55)},
]


def mild_share(model, call):
    rows = "age == 50 and initial_state == 'total' and outcome_state == 'mild'"
    return model.occupancy(exit_age=52, close="stop", **call).query(rows)


def covariance(tables):
    return tidydtms.concat(dict(enumerate(tables))).dtms.cov().to_numpy()


def copy(thing):
    return pickle.loads(pickle.dumps(thing))


@pytest.fixture(params=[0, 1], ids=["lattice", "ragged"])
def survey(df, request):
    df = df[df["age"] < 70]
    ages = df["age"] + request.param * df["id"] / 2001
    return df.assign(age=ages, w=1 + df["id"] % 5, psu=df["id"] % 97, stratum=df["id"] % 97 % 3)


def fit(df):
    return df.dtms.fit("age + sex", weights="w", cluster="psu", strata="stratum")


def by_hand(df):
    """The sandwich of the shares in `CALLS`."""
    rows, influence = df.dtms.transitions(), []
    for call in CALLS:
        weight = rows["w"] * rows["age"].between(*call["initial_ages"], inclusive="left")
        if "at" in call:
            weight *= rows["sex"] == call["at"]["sex"]
        mild = rows["origin"] == "mild"
        influence.append((mild - np.average(mild, weights=weight)) * weight / weight.sum())
    sums = pd.concat(influence, axis=1).groupby([rows["stratum"], rows["psu"]]).sum()
    return sum(len(stratum) * stratum.cov() for _, stratum in sums.groupby(level=0)).to_numpy()


def test_copies_threads_and_files_give_the_joint_covariance(survey, tmp_path):
    def saved(table):
        tidydtms.save(table, tmp_path / "table.parquet")
        return tidydtms.load(tmp_path / "table.parquet")

    model, expected = fit(survey), by_hand(survey)
    with ThreadPoolExecutor(4) as pool:
        threaded = list(pool.map(lambda call: mild_share(model, call), CALLS))
    copied = [copy(mild_share(copy(model), call)) for call in CALLS]
    for tables in (threaded, copied, [*map(saved, copied[:3]), copied[3]]):
        np.testing.assert_allclose(covariance(tables), expected, rtol=1e-7, atol=1e-13)
    halves = [tidydtms.concat(dict(enumerate(half)), name="k") for half in (copied[:2], copied[2:])]
    np.testing.assert_allclose(covariance([saved(halves[0]), halves[1]]), expected, rtol=1e-7)


def test_the_same_rows_from_two_calls_differ_by_exactly_nothing(model):
    calls = {"both": model.rewards(by="sex")[:16], "one": model.rewards(by={"sex": ["female"]})}
    errors = tidydtms.concat(calls).dtms.contrast("scenario")["std_error"]
    assert (errors == 0).all()


@pytest.mark.parametrize("route", ["pandas", "dask"])
def test_normal_draws_have_that_covariance_in_any_order(survey, route):
    frame = survey if route == "pandas" else on_dask(survey)
    drawn = fit(frame).bootstrap(4000, method="normal", rng=1)
    tables, expected = [mild_share(copy(drawn), call) for call in CALLS], by_hand(survey)
    logs = tidydtms.concat(dict(enumerate(tables))).dtms.derive(np.log)  # the scale of the draws
    shares, errors = np.exp(logs["estimate"]), np.sqrt(expected.diagonal())
    scale = np.outer(errors, errors)
    got = logs.dtms.cov() * np.outer(shares, shares)
    np.testing.assert_allclose(got / scale, expected / scale, atol=0.08)
    for call, table in zip(CALLS[::-1], tables[::-1], strict=True):
        assert_same(mild_share(drawn, call), table, rtol=1e-12)


def test_normal_draws_keep_the_covariance_of_shares_and_coefficients(df):
    """Clusters in which many start impaired also see more onset, so the two covary strongly."""
    frail = df.groupby("id")["state"].transform(lambda states: (states == "mild").mean())
    model = df.assign(psu=(frail + df["id"] / 1e6).rank() // 400).dtms.fit("age", cluster="psu")
    correlations = []
    for source in (model, model.bootstrap(4000, method="normal", rng=1)):
        both = [mild_share(source, {"initial_ages": (50, 60)}), source.coefficients()[:1]]
        joint = covariance(both)
        correlations.append(joint[0, 1] / np.sqrt(joint.diagonal().prod()))
    assert abs(correlations[0]) > 0.3
    assert correlations[1] == pytest.approx(correlations[0], abs=0.05)


def test_saved_windows_that_cut_classes_of_ragged_ages(df, tmp_path):
    model = df.assign(age=df["age"] + df["id"] / 2001).dtms.fit("age")
    tables = [mild_share(model, {"initial_ages": (50, high)}) for high in (52.3, 53.6, 55)]
    for number, table in enumerate(tables):
        tidydtms.save(table, tmp_path / f"{number}.parquet")
    loaded = [tidydtms.load(tmp_path / f"{number}.parquet") for number in range(3)]
    np.testing.assert_allclose(covariance(loaded[:2]), covariance(tables[:2]))
    np.testing.assert_allclose(covariance(loaded), covariance(tables))


def test_normal_draws_leave_out_the_differences_between_strata(df):
    """Strata that differ in their initial states make the shares much more precise."""
    first = df.groupby("id")["state"].transform("first")
    df["stratum"] = (first == "mild") ^ (df["id"] % 20 == 0)
    model = df[df.groupby("id")["age"].transform("first") == 50].dtms.fit("age", strata="stratum")
    drawn = model.bootstrap(2000, method="normal", rng=1)
    errors = [mild_share(source, {})["std_error"].item() for source in (model, drawn)]
    assert errors[1] == pytest.approx(errors[0], rel=0.06)
