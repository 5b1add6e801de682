"""Published numbers and closed forms."""

import numpy as np
import pandas as pd
import pytest

import tidydtms
from tests import lives
from tests.helpers import assert_same, long_table, pick, totals, warns


@warns("DataWarning.*sum to 0.99")
def test_worked_example_of_schneider_and_myrskyla():
    """Sections 3.1 and 3.2 of MPIDR WP-2023-042, which print two decimals."""
    chances = [
        [[0.95, 0.04, 0.01], [0.35, 0.61, 0.04]],
        [[0.93, 0.06, 0.01], [0.25, 0.68, 0.06]],
        [[0.86, 0.10, 0.04], [0.15, 0.74, 0.12]],
        [[0.67, 0.18, 0.16], [0.06, 0.69, 0.25]],
        [[0, 0, 1], [0, 0, 1]],
    ]
    table = long_table(np.array(chances), range(50, 100, 10), ["none", "impaired", "dead"])
    chain = tidydtms.from_probabilities(table, initial={"none": 0.88, "impaired": 0.12})
    printed = [[0.03, 0.59, 0.10], [0.32, 0.15, 0.30], [0.35, 0.74, 0.40]]
    np.testing.assert_allclose(chain.rewards("ncnt").dtms.wide(), printed, atol=0.01)


def one_age(chances, states):
    return tidydtms.from_probabilities(
        long_table(np.array([chances]), [0], states), exit_age=1, close="open"
    )


@pytest.mark.parametrize("p", [0.3, 0.9, 0.99999])
def test_no_ages_and_no_stages_give_the_geometric_law(p):
    """Caswell and van Daalen (2021), appendix E."""
    chain = one_age([[p, 1 - p]], ["alive", "dead"])
    got = totals(chain.moments()).query("outcome_state == 'total'").set_index("measure")["estimate"]
    assert got["mean"] == pytest.approx(1 / (1 - p) - 0.5, rel=1e-9)
    assert got["variance"] == pytest.approx(p / (1 - p) ** 2, rel=1e-9)
    assert got["skewness"] == pytest.approx((1 + p) / np.sqrt(p), rel=1e-8)
    assert chain.rewards("maab")["estimate"].tolist() == pytest.approx([got["mean"]] * 4, rel=1e-9)


def test_a_single_age_gives_the_fundamental_matrix():
    moves = np.array([[0.7, 0.2, 0.1], [0.1, 0.6, 0.3]])
    table = one_age(moves, ["a", "b", "dead"]).rewards(timing="end")
    visits = np.linalg.inv(np.eye(2) - moves[:, :2])
    np.testing.assert_allclose(table.dtms.wide().iloc[:2, :2], visits.T)
    assert table["age_range"][0] == "0+"


def test_a_single_stage_gives_the_survival_curve():
    table = pd.DataFrame({"age": [0, 1, 2], "qx": [0.1, 0.4, 1], "ax": 0.5})
    assert tidydtms.from_life_table(table).rewards()["estimate"][0] == pytest.approx(
        1 + 0.9 + 0.54 - 0.5
    )


def test_many_rewards_on_a_long_grid():
    """What their moves earn is too much to hold at once, so it is worked out in blocks of ages."""
    ages, p = np.arange(2000), 0.999
    table = long_table(np.tile([[p, 1 - p]], (len(ages), 1, 1)), ages, ["alive", "dead"])
    worth = [tidydtms.time_value({"alive": k}, name=f"worth {k}") for k in range(1, 41)]
    found = tidydtms.from_probabilities(table, close="stop").rewards(["xatr", *worth])
    found = totals(found).query("outcome_state == 'total'")["estimate"]
    deaths = p**ages * (1 - p)
    life = (p**ages - deaths / 2).sum()
    np.testing.assert_allclose(found, [deaths @ (ages + 0.5), *life * np.arange(1, 41)])


def test_open_chain_equals_a_very_long_one():
    ages = [*lives.EDGES[:-1], *np.arange(68, 900, 3.5)]
    repeated = lives.CHANCES[np.minimum(np.arange(len(ages)), 3)]
    long = tidydtms.from_probabilities(
        long_table(repeated, ages, lives.STATES), initial=lives.INITIAL
    )
    endless = lives.chain("open")
    additive = ["lexp", "epis", "natr", "tatt", tidydtms.years_lost("cancer death")]
    every = [*additive, "mdur", "maab", "maax2", "mais", "lrsk", "mafn"]
    assert_same(endless.rewards(every, timing=0.3), long.rewards(every, timing=0.3))
    for options in ({}, {"discount": 0.04}, {"from_age": [61, 75], "pool": {"x": ["a", "c"]}}):
        assert_same(endless.rewards(additive, **options), long.rewards(additive, **options))
        assert_same(
            endless.moments(additive, **options), long.moments(additive, **options), atol=1e-8
        )
    with warns("mdur is the time in the range"):
        assert_same(
            endless.rewards(every, age_ranges=[60, 82, np.inf]),
            long.rewards(every, age_ranges=[60, 82, ages[-1] + 3.5]),
        )
    assert_same(*(chain.rewards(additive, age_ranges=[61, 68]) for chain in (endless, long)))
    finite = {"kind": "episodes", "age_ranges": [60, 82]}
    assert_same(endless.distribution(**finite), long.distribution(**finite))


def test_open_chain_refuses_what_is_infinite():
    with warns("Nobody leaves 'b'"):
        immortal = one_age([[0.5, 0.4, 0.1], [0, 1, 0]], ["a", "b", "dead"])
    assert np.isfinite(immortal.rewards()["estimate"]).all()  # b was taken as absorbing
    table = long_table(np.array([[[0.5, 0.4, 0.1], [0, 1, 0]]]), [0], ["a", "b", "dead"])
    immortal = tidydtms.from_probabilities(table, absorbing="dead", exit_age=1, close="open")
    for verb in (immortal.rewards, immortal.moments, lambda: immortal.simulate(5)):
        with pytest.raises(tidydtms.DtmsError, match="absorption is not certain"):
            verb()
    discounted = pick(immortal.rewards(discount=0.25), initial_state="b", outcome_state="b")
    assert discounted == pytest.approx(1.25**-0.5 / (1 - 1 / 1.25))
    with pytest.raises(tidydtms.DtmsError, match="infinitely many values"):
        lives.chain("open").distribution("episodes")


def test_sullivan():
    table = pd.DataFrame(
        {
            "age": [0, 1, 5, 20, 60] * 2,
            "sex": ["f"] * 5 + ["m"] * 5,
            "qx": [0.01, 0.004, 0.01, 0.1, 1, 0.02, 0.005, 0.02, 0.2, 1],
            "ax": [0.1, 1.5, 8, 28, 24, 0.2, 1.4, 9, 27, 19],
            "ill": [0.01, 0.02, 0.05, 0.15, 0.4, 0.02, 0.02, 0.04, 0.1, 0.3],
        }
    ).assign(well=lambda t: 1 - t["ill"])
    both = tidydtms.from_life_table(table, prevalence=["well", "ill"], by="sex").rewards()
    single = tidydtms.from_life_table(table.iloc[::-1], prevalence="ill", by="sex").rewards()
    for sex, rows in table.groupby("sex"):
        alive = np.cumprod([1, *(1 - rows["qx"])])
        years = alive[1:] * np.diff([*rows["age"], 0]) - np.diff(alive) * rows["ax"]
        for result, well in ((both, "well"), (single, "not ill")):
            assert pick(totals(result), sex=sex, outcome_state="ill") == pytest.approx(
                years @ rows["ill"]
            )
            assert pick(totals(result), sex=sex, outcome_state=well) == pytest.approx(
                years @ rows["well"]
            )
    apart = table[["age", "sex", "well", "ill"]].iloc[::-1]
    life = table.drop(columns=["well", "ill"])
    assert tidydtms.from_life_table(life, prevalence=apart, by="sex").rewards().equals(both)
    assert len(both.dtms.contrast("sex")) == 9
    mid = tidydtms.from_life_table(table[:5]).rewards(timing="mid")
    assert mid["estimate"][0] != pytest.approx(pick(totals(both), sex="f", outcome_state="total"))


def test_central_moments_survive_a_huge_mean():
    worth = tidydtms.time_value({"a": 1e8, "b": 1e8 + 1})
    table = long_table(np.tile([[0.8, 0.2], [0.3, 0.7]], (30, 1, 1)), range(30), ["a", "b"])
    chain = tidydtms.from_probabilities(table, absorbing=[])
    big, small = chain.moments(worth), chain.moments("lexp")
    for measure in ("variance", "skewness"):
        keys = {"measure": measure, "initial_state": "a"}
        expected = pick(small, outcome_state="b", **keys)
        assert pick(big, outcome_state="total", **keys) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("partial", ["fraction", "chance", "poisson"])
def test_random_values_against_simulation(partial):
    rng, n = np.random.default_rng(3), 200_000
    scale, fee = np.array([1.0, 2.0, 0.5, 0, 0]), 3.0  # exponential values: m2 = 2 v^2, m3 = 6 v^3
    frame = pd.DataFrame({"state": lives.LIVING, "value": scale[:3]})
    if partial != "poisson":
        frame = frame.assign(m2=2 * scale[:3] ** 2, m3=6 * scale[:3] ** 3)
    fees = pd.DataFrame(
        [("a", "b", fee, 2 * fee**2, 6 * fee**3)],
        columns=["origin", "destination", "value", "m2", "m3"],
    )
    rewards = [tidydtms.time_value(frame, partial=partial), tidydtms.transition_value(fees)]
    chain = lives.closed_chain()
    sim = chain.simulate(n, rng=rng)
    going = np.flatnonzero(np.diff(sim["id"]) == 0)
    state, length = sim["state"].cat.codes.to_numpy(), np.diff(sim["age"])[going]
    origin, destination = state[going], state[going + 1]

    def part(state, share):
        if partial == "poisson":
            return rng.poisson(scale[state] * length * share)
        whole = rng.exponential(scale[state]) * length
        return whole * (share if partial == "fraction" else rng.random(len(state)) < share)

    before = np.where(origin == destination, 1, 0.3)
    earned = {
        "time_value": part(origin, before) + part(destination, 1 - before),
        "transition_value": rng.exponential(fee, len(going)) * (origin == 0) * (destination == 1),
    }
    table = totals(chain.moments(rewards, timing=0.3)).query("outcome_state == 'total'")
    for name, amounts in earned.items():
        got = table[table["reward"] == name].set_index("measure")["estimate"]
        sums = np.bincount(sim["id"].to_numpy()[going] - 1, amounts)
        off = sums - got["mean"]
        for power, moment in {
            1: 0,
            2: got["variance"],
            3: got["skewness"] * got["sd"] ** 3,
        }.items():
            assert abs((off**power).mean() - moment) < 4 * (off**power).std() / np.sqrt(n)


def test_skewness_needs_the_third_moment():
    frame = pd.DataFrame({"state": ["a"], "value": [1], "m2": [3]})
    table = totals(lives.closed_chain().moments(tidydtms.time_value(frame))).query(
        "outcome_state == 'a'"
    )
    assert pick(table, measure="variance") > 0
    assert np.isnan(pick(table, measure="skewness"))
