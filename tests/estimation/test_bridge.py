import itertools
import math
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

import tidydtms
from tests.helpers import assert_same, long_table, panel, pick, totals, warns

STATES = ["well", "ill", "dead"]


def fine_chain(step):
    """A chain on a fine grid, from rates that rise with age. A step of 1 is coarse for them."""
    ages = np.arange(65, 110, step).round(9)
    rates = (
        np.array([[0, 0.03, 0.008], [0.15, 0, 0.04]])
        * np.exp(np.outer(ages - 65, [-0.02, 0.05, 0.09]))[:, None]
    )
    return tidydtms.from_rates(long_table(rates, ages, STATES, "rate"), close="exit")


def z_scores(model, chain):
    got = totals(model.rewards(base_age=65, exit_age=110, initial={"well": 1}))
    return ((got["estimate"] - totals(chain.rewards())["estimate"]) / got["std_error"]).to_numpy()


def test_without_gaps_it_is_the_ordinary_fit(df):
    assert_same(df.dtms.fit(gaps="bridge").rewards(), df.dtms.fit(gaps="drop").rewards())


@pytest.mark.parametrize("deaths", ["exact", "wave"])
def test_likelihood_and_sandwich_equal_plain_matrix_products(deaths):
    rng = np.random.default_rng(2)
    with warns("two moves within an interval"):
        df = fine_chain(1).simulate(150, rng=rng).astype({"state": str})
    df = df[((rng.random(len(df)) < 0.4) | (df["state"] == "dead")) & (df["age"] < 95)].copy()
    df.loc[~df["id"].duplicated(keep="last") & (df["state"] != "dead"), "state"] = "?"
    df["w"] = 1 + df["id"] % 3
    options = {"step": 1, "gaps": "bridge", "deaths": deaths, "unknown": "?", "states": STATES}
    with warns("Visits are at whole ages") if deaths == "exact" else warns():
        model = df.dtms.fit("center(age)", weights="w", **options)
        pairs = df.dtms.transitions(**options)
    age, steps = pairs["age"].to_numpy(), (pairs["age_end"] - pairs["age"]).to_numpy()
    ends = np.array(
        [{"?": [1, 1, 0]}.get(s, [s == t for t in STATES]) for s in pairs["destination"]]
    )

    def logliks(beta):
        where = np.eye(3)[pairs["origin"].map(STATES.index).astype(int)]
        for k in range(steps.max()):
            x = np.stack(np.broadcast_arrays(1, [0, 1], (age + k - age.mean())[:, None]), axis=-1)
            p = softmax(x @ np.vstack([np.zeros(3), beta.reshape(2, 3)]).T, axis=-1)
            later = np.einsum("ni,nij->nj", where[:, :2], p) + where * [0, 0, deaths == "wave"]
            where = np.where((k < steps)[:, None], later, where)
        return pairs["w"].to_numpy() * np.log((where * ends).sum(axis=1))

    def slopes(function, beta):
        steps = np.diag([4e-4, 4e-4, 4e-5] * 2)  # shorter where the term, age, is larger
        return np.stack(
            [(function(beta + h) - function(beta - h)) / (2 * h.sum()) for h in steps], -1
        )

    beta = model.coefficients()["estimate"].to_numpy()
    assert model.loglik == pytest.approx(logliks(beta).sum())
    scores = pd.DataFrame(slopes(logliks, beta)).groupby(pairs["id"]).sum()
    assert scores.sum().abs().max() < 1e-2
    bread = np.linalg.inv(slopes(lambda b: slopes(logliks, b).sum(axis=0), beta))
    np.testing.assert_allclose(
        model.cov_params(), bread @ (len(scores) * scores.cov()) @ bread, rtol=1e-4, atol=1e-8
    )
    sums = model.goodness().groupby("destination")[["observed", "expected"]].sum()
    np.testing.assert_allclose(sums["observed"], sums["expected"])


@warns("two moves within an interval", "gaps are bridged", "mortality may be overstated")
def test_missed_visits_bias_drop_but_not_bridge():
    chain, rng = fine_chain(1), np.random.default_rng(3)
    df = chain.simulate(4000, rng=rng)
    dead = df["state"] == "dead"
    df = df.assign(age=df["age"] - dead * rng.random(len(df)))[dead | (rng.random(len(df)) > 0.4)]
    assert np.abs(z_scores(df.dtms.fit(), chain)).max() < 3
    assert z_scores(df.dtms.fit(gaps="drop"), chain)[-1] < -10


@warns("gaps are bridged")
def test_waves_1_4_years_apart_with_every_default():
    chain, rng = fine_chain(0.1), np.random.default_rng(4)
    df = chain.simulate(2000, rng=rng)
    tick = ((df["age"] - 65) * 10).round().astype(int)
    visits = np.zeros((2001, 800), dtype=bool)
    np.put_along_axis(visits, np.cumsum(rng.integers(11, 18, (2001, 45)), axis=1), True, axis=1)
    df = df[visits[df["id"], tick] | (tick == 0) | (df["state"] == "dead")]
    assert np.abs(z_scores(df.dtms.fit(), chain)).max() < 3


def test_a_move_seen_only_across_a_gap():
    df = panel(
        *[
            "0:a 1:b 2:b 3:b 4:b 5:b 6:b 7:b 8:c 9:c 10:dead",
            "0:a 2:c 3:dead",
            "0:a 2:c 3:c",
            "0:a 1:a 2:a",
        ]
        * 10
    )
    move = {"age": 0, "origin": "a", "destination": "c"}
    options = {"gaps": "bridge", "close": "stop", "step": 1}
    assert pick(df.dtms.fit("1", **options).probabilities(), **move) > 0.01
    options["forbid"] = [("a", "c")]
    assert pick(df.dtms.fit("1", **options).probabilities(), **move) == 0
    with pytest.raises(tidydtms.DtmsError, match="No sequence of allowed moves.*a -> c in 2 steps"):
        panel(*["0:a 1:a 3:c 4:c 5:dead"] * 3).dtms.fit("1", **options)


def test_goodness_counts_each_unseen_step_at_its_own_age():
    """Every path between two visits is listed, and weighted by its chance given both ends."""
    rng = np.random.default_rng(5)
    df = fine_chain(0.1).simulate(60, rng=rng).astype({"state": str})
    df["age"] = np.ceil(df["age"].round(6) * 2) / 2
    df = df.drop_duplicates(["id", "age"], keep="last")
    gap = df["id"] % 4 + 1
    df = df[(df["age"] * 2 % gap == 0) | (df["state"] == "dead")].assign(w=1 + df["id"] % 3)
    options = {"step": 0.5, "gaps": "bridge", "deaths": "wave", "states": STATES}
    model = df.dtms.fit("age", weights="w", close="stop", **options)
    chance = model.probabilities().set_index(["age", "origin", "destination"])["estimate"].to_dict()

    edges, listed = [65, 71, 78, 84, 110], Counter()
    for pair in df.dtms.transitions(**options).itertuples():
        ages = np.arange(pair.age, pair.age_end, 0.5)
        paths = {}
        for between in itertools.product(STATES, repeat=len(ages) - 1):
            path = [pair.origin, *between, pair.destination]
            moves = tuple(zip(ages, path, path[1:], strict=False))
            paths[moves] = math.prod(chance.get(move, move[2] == "dead") for move in moves)
        for moves, likelihood in paths.items():
            for age, origin, destination in moves:
                band = np.searchsorted(edges, age, "right")
                key = f"{edges[band - 1]}-{edges[band]}", origin, destination
                listed[key] += pair.w * likelihood / sum(paths.values())

    table = model.goodness(age_ranges=edges).set_index(["age_range", "origin", "destination"])
    assert len(table) == 4 * 2 * 3
    np.testing.assert_allclose(table["observed"], [listed[key] for key in table.index], atol=1e-9)
