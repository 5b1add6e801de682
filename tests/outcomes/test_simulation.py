"""The rewards of Table 1 in Schneider and Myrskylä (2023) against counting on simulated lives."""

import numpy as np
import pytest

from tests.helpers import pick, totals

LIVES = 200_000
STATES = ["none", "mild", "severe"]


@pytest.fixture(scope="module")
def counted(model):
    """For each reward and outcome, every life's numerator and denominator."""
    sim = model.simulate(LIVES, rng=11)
    person, state = sim["id"].to_numpy() - 1, sim["state"].cat.codes.to_numpy()
    going = np.flatnonzero(np.diff(person) == 0)
    first = state[np.searchsorted(person, np.arange(LIVES))]
    who, age, a, b = (
        person[going],
        sim["age"].to_numpy()[going] + 0.5,
        state[going],
        state[going + 1],
    )

    def total(chosen, amount=None):
        index = np.flatnonzero(chosen)
        return np.bincount(who[index], None if amount is None else amount[index], LIVES)

    found, one = {}, np.ones(LIVES)
    for s, label in enumerate(STATES):
        enters, exits = (b == s) & (a != s), (a == s) & (b != s)
        dies, time = (a == s) & (b == 3), (total(a == s) + total(b == s)) / 2
        recovers = (b == 0) & (a != 0) & ((a == s) | (s == 0))
        sickens = (a == 0) & (b != 0) & ((b == s) | (s == 0))
        episodes, outside = total(enters) + (first == s), first != s
        firsts = np.full(LIVES, np.inf)
        np.minimum.at(firsts, who[enters], age[enters])
        ever = outside & np.isfinite(firsts)
        own = {
            "xcnt": (-total(exits), one),
            "ncnt[none]": (total(recovers) * (1 if s == 0 else -1), one),
            "xcnt[none]": (total(sickens) * (-1 if s == 0 else 1), one),
            "epis": (episodes, one),
            "stab": (total(dies), one),
            "mdur": (time, episodes),
            "maan": (total(enters, age), total(enters)),
            "maax": (total(exits, age), total(exits)),
            "maan[none]": (total(recovers, age), total(recovers)),
            "maax[none]": (total(sickens, age), total(sickens)),
            "maab": (total(dies, age), total(dies)),
            "mais": ((total(a == s, age - 0.25) + total(b == s, age + 0.25)) / 2, time),
            "lrsk": (ever, outside),
            "mafn": (np.where(ever, firsts, 0), ever),
        }
        found |= {(name, label): pair for name, pair in own.items()}
    return found


def test_rewards_agree_within_monte_carlo_error(model, counted):
    table = totals(model.rewards(list(dict.fromkeys(name for name, _ in counted))))
    assert len(counted) == 14 * 3
    for (name, state), (top, bottom) in counted.items():
        estimate = top.sum() / bottom.sum()
        error = np.linalg.norm(top - estimate * bottom) / bottom.sum()
        assert abs(pick(table, reward=name, outcome_state=state) - estimate) < 4 * error, (
            name,
            state,
        )


def test_a_simulated_panel_repeats_and_can_be_fitted(model):
    sim = model.simulate(3000, by="sex", rng=5)
    assert sim.equals(model.simulate(3000, by="sex", rng=np.random.default_rng(5)))
    assert list(sim.columns) == ["id", "age", "state", "sex"]
    assert sim.groupby("sex")["id"].nunique().tolist() == [3000, 3000]
    again = totals(sim.dtms.fit("age + I(age**2) + sex", exit_age=110).rewards(by="sex"))
    z = (again["estimate"] - totals(model.rewards(by="sex"))["estimate"]) / again["std_error"]
    assert z.abs().max() < 3.5
