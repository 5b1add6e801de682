"""Every verb on a mixture, against a listing of all the lives of its members."""

import itertools

import numpy as np
import pandas as pd
import pytest

import tidydtms
from tests.helpers import assert_same, pick, warns

STATES = ["none", "mild", "severe", "dead"]
GRID = {"base_age": 90, "exit_age": 94, "close": "stop"}
PEOPLE = pd.DataFrame(
    [
        ("male", "low", 21, "none", 2.0),
        ("female", "high", 0, "none", 1.0),
        ("female", "high", 0, "mild", 0.5),
        ("male", "medium", 60, "mild", 1.5),
    ],
    columns=["sex", "educ", "drinks", "state", "weight"],
)


@pytest.fixture(scope="module")
def mixture(model):
    return model.chain(average=PEOPLE, **GRID)


@pytest.fixture(scope="module")
def lives(model):
    """Each path [life, age], and its probability."""
    paths, chances = [], []
    for person in PEOPLE.to_dict("records"):
        first, share = STATES.index(person.pop("state")), person.pop("weight") / 5
        moves = model.probabilities(at=person, **GRID)["estimate"].to_numpy().reshape(4, 3, 4)
        moves = np.concatenate([moves, np.tile([0, 0, 0, 1], (4, 1, 1))], axis=1)
        for rest in itertools.product(range(4), repeat=4):
            paths.append((first, *rest))
            chances.append(share * moves[range(4), paths[-1][:-1], rest].prod())
    return np.array(paths), np.array(chances)


def among(lives, initial, start):
    """The paths from that age on, of those in that state then, with chances that sum to 1."""
    paths, chances = lives
    chosen = paths[:, start] < 3 if initial == "total" else paths[:, start] == STATES.index(initial)
    return paths[chosen, start:], chances[chosen] / chances[chosen].sum()


def years(paths):
    return np.convolve(np.ones(paths.shape[1] - 1), [0.5, 0.5]) @ (paths == 1).T


def episodes(paths):
    return (np.diff(paths == 1, prepend=False, axis=1) & (paths == 1)).sum(axis=1)


STARTS = pytest.mark.parametrize(
    ("initial", "start"), [("total", 0), ("none", 0), ("total", 2), ("mild", 2), ("severe", 1)]
)


@STARTS
def test_rewards(mixture, lives, initial, start):
    table = mixture.rewards(["lexp", "mdur", "lrsk", "mafn"], from_age=90 + start)
    paths, chances = among(lives, initial, start)
    keys = {"initial_state": initial, "outcome_state": "mild"}
    assert pick(table, reward="lexp", **keys) == pytest.approx(chances @ years(paths), rel=1e-10)
    duration = chances @ years(paths) / (chances @ episodes(paths))
    assert pick(table, reward="mdur", **keys) == pytest.approx(duration, rel=1e-10)
    if initial != "mild":
        outside = paths[:, 0] != 1
        entered = chances * outside * (paths == 1).any(axis=1)
        age = entered @ (89.5 + start + (paths == 1).argmax(axis=1)) / entered.sum()
        risk = entered.sum() / chances[outside].sum()
        assert pick(table, reward="lrsk", **keys) == pytest.approx(risk, rel=1e-10)
        assert pick(table, reward="mafn", **keys) == pytest.approx(age, rel=1e-10)


@STARTS
def test_moments_and_distributions(mixture, lives, initial, start):
    paths, chances = among(lives, initial, start)
    keys = {"initial_state": initial, "outcome_state": "mild"}
    off = years(paths) - chances @ years(paths)
    table = mixture.moments(from_age=90 + start)
    assert pick(table, measure="variance", **keys) == pytest.approx(chances @ off**2, rel=1e-9)
    skewness = chances @ off**3 / (chances @ off**2) ** 1.5
    assert pick(table, measure="skewness", **keys) == pytest.approx(skewness, rel=1e-9)

    found = mixture.distribution("time_in_state", "mild", from_age=90 + start)
    law = pd.Series(chances).groupby(years(paths)).sum()
    np.testing.assert_allclose(found.query("initial_state == @initial")["estimate"], law[law > 0])
    found = mixture.distribution("absorption", from_age=90 + start)
    law = (np.diff(paths == 3, axis=1).T * chances).sum(axis=1)
    np.testing.assert_allclose(found.query("initial_state == @initial")["estimate"], law)


@STARTS
def test_occupancy(mixture, lives, initial, start):
    paths, chances = among(lives, initial, start)
    table = mixture.occupancy(among="alive", from_age=90 + start)
    found = table.query("initial_state == @initial and outcome_state == 'mild'")["estimate"]
    np.testing.assert_allclose(found, chances @ (paths == 1) / (chances @ (paths < 3)))


def test_probabilities_are_flows_over_occupancy(mixture, lives):
    paths, chances = among(lives, "mild", 2)
    found = mixture.probabilities().query("age == 92 and origin == 'mild'")["estimate"]
    np.testing.assert_allclose(found, np.bincount(paths[:, 1], chances))


def test_simulated_lives(mixture, lives):
    last = mixture.simulate(40_000, rng=0).groupby("id")["state"].last()
    shares = np.bincount(lives[0][:, -1], lives[1])
    np.testing.assert_allclose(last.value_counts(normalize=True, sort=False), shares, atol=0.01)


@pytest.mark.parametrize("close", ["exit", "open"])
def test_sums_are_means_over_members(model, close):
    names, grid = ["lexp", tidydtms.years_lost("dead")], GRID | {"close": close}
    mean = 0
    with warns("still be alive") if close == "exit" else warns():
        for person in PEOPLE.to_dict("records"):
            initial, weight = {person.pop("state"): 1}, person.pop("weight")
            one = model.rewards(names, at=person, initial=initial, discount=0.03, **grid)
            mean += weight / 5 * one.query("initial_state == 'total'")["estimate"].to_numpy()
        found = model.rewards(names, average=PEOPLE, discount=0.03, **grid)
    np.testing.assert_allclose(found.query("initial_state == 'total'")["estimate"], mean)


@pytest.mark.parametrize("method", [None, "block", "normal"])
def test_one_person_is_no_mixture(model, method):
    model = model.bootstrap(20, method=method, rng=0) if method else model
    person = {"educ": "low", "drinks": 3}
    fixed = {"by": "sex", "initial": {"none": 0.8, "mild": 0.2}}
    for verb in (model.rewards, model.moments):
        assert_same(verb(average=pd.DataFrame([person]), **fixed), verb(at=person, **fixed))
