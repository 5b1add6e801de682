"""Simulated lives in continuous time, their exact expectancies, and ways of observing them.

People are well, ill or dead. Rates are constant within each month, so that both the lives and the
truth are exact.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.linalg import expm

STATES = ["well", "ill", "dead"]
EDGES = 50 + np.arange(70 * 12 + 1) / 12
"""The ages at which the rates change: every month from 50 to 120."""
ILL_AT_50 = 0.1


def rates(ages):
    """Return the yearly rates [age, origin, move]: to the other living state, then to death."""
    years = np.asarray(ages)[:, None, None] - 65
    return [[0.025, 0.008], [0.24, 0.055]] * np.exp(years * [[0.06, 0.1], [-0.03, 0.07]])


RATES = rates(EDGES[:-1] + 1 / 24)


def truth(start=50, end=120):
    """Return the exact years `well`, `ill` and in `total`, and the mean `episode` of illness.

    They are for those alive at `start`, and are counted until `end`. `share ill` is at `start`.
    """
    where, years, onsets = np.array([1 - ILL_AT_50, ILL_AT_50]), np.zeros(2), 0
    for age, (well, ill) in zip(EDGES[end > EDGES], RATES, strict=False):
        if age <= start:
            where, years = where / where.sum(), np.zeros(2)
            onsets = share = where[1]
        generator = np.array([[-well.sum(), well[0]], [ill[0], -ill.sum()]])
        later = where @ expm(generator / 12)
        lived = (later - where) @ np.linalg.inv(generator)
        where, years, onsets = later, years + lived, onsets + lived[0] * well[0]
    expected = {"well": years[0], "ill": years[1], "total": years.sum()}
    return expected | {"episode": years[1] / onsets, "share ill": share}


@dataclass
class Lives:
    """Whole lives from age 50, with the exact age at every move."""

    ages: np.ndarray
    """The age at each move, as [person, move]. The first is 50; those after death are infinite."""
    states: np.ndarray
    """The position in STATES of the state that each move leads to."""
    death: np.ndarray
    """Each person's age at death."""

    @classmethod
    def simulate(cls, n, rng, frailty=1):
        """Draw `n` lives. `frailty` multiplies each person's rates of death."""
        hazard = np.concatenate([np.zeros((1, 2, 2)), RATES.cumsum(axis=0) / 12])
        factor = np.column_stack([np.ones(n), np.ones(n) * frailty])
        ages, states = [np.full(n, 50.0)], [(rng.random(n) < ILL_AT_50).astype(int)]
        while (states[-1] < 2).any():
            when = np.full((n, 2), np.inf)
            for origin, move in np.ndindex(2, 2):
                who, summed = np.flatnonzero(states[-1] == origin), hazard[:, origin, move]
                needed = rng.exponential(size=len(who)) / factor[who, move]
                reached = np.interp(ages[-1][who], EDGES, summed) + needed
                when[who, move] = np.interp(reached, summed, EDGES)
            ages.append(when.min(axis=1))
            states.append(np.where(when[:, 0] < when[:, 1], 1 - states[-1], 2))
        ages = np.array(ages).T
        return cls(ages, np.array(states).T, np.where(np.isfinite(ages), ages, 0).max(axis=1))

    def rows(self, chosen, ages):
        """Return a row of a panel for each chosen person, with their state at their age."""
        who = np.flatnonzero(chosen)
        move = (self.ages[who] <= ages[who, None]).sum(axis=1) - 1
        state = pd.Categorical.from_codes(self.states[who, move], STATES)
        return pd.DataFrame({"id": who, "age": ages[who], "state": state})

    def changes(self, entry, end):
        """Return a panel with a row at entry, at each move, and at the end of observation."""
        entered = self.death > entry
        moves = [self.rows((ages > entry) & (ages <= end) & entered, ages) for ages in self.ages.T]
        rows = pd.concat([self.rows(entered, entry), *moves, self.rows(self.death > end, end)])
        return rows.sort_values(["id", "age"], ignore_index=True)


def survey(lives, rng, *, waves=6, gap=(1.6, 2.4), missed=0, dropout=0, lag=0, entry=(50, 92)):
    """Return a panel of ragged visits, with exact deaths from a register.

    The register closes `lag` years after the last wave, at the age in the column `closes`. At each
    wave, `missed` and `dropout` are the chances to miss that visit and to leave for good.
    """
    n = len(lives.death)
    age = rng.uniform(*entry, n)
    entered = lives.death > age
    taking_part, rows = entered.copy(), [lives.rows(entered, age)]
    for _ in range(waves - 1):
        age = age + rng.uniform(*gap, n)
        taking_part &= rng.random(n) >= dropout
        rows.append(lives.rows(taking_part & (lives.death > age) & (rng.random(n) >= missed), age))
    closes = age + lag
    rows.append(lives.rows(entered & (lives.death <= closes), lives.death))
    df = pd.concat(rows).sort_values(["id", "age"], ignore_index=True)
    return df.assign(closes=closes[df["id"]])


def at_waves(lives, rng, *, waves=10, gap=1, missed=0, entry=None):
    """Return a panel of visits at whole ages. A death is found at the next wave not missed."""
    n = len(lives.death)
    age = 50.0 + gap * rng.integers(42 // gap, size=n) if entry is None else entry
    followed, rows = lives.death > age, []
    for wave in range(waves):
        seen = followed & ((rng.random(n) >= missed) | (wave in (0, waves - 1)))
        rows.append(lives.rows(seen, age))
        followed, age = followed & ~(seen & (lives.death <= age)), age + gap
    return pd.concat(rows).sort_values(["id", "age"], ignore_index=True)


def under_care(lives, rng, *, waits=(2, 0.5), years=10):
    """Return a panel in which the wait for the next visit depends on the state that was seen.

    Deaths are exact. Follow-up ends with the first visit that is `years` or more after entry.
    """
    age = rng.uniform(50, 92, len(lives.death))
    followed, end, rows = lives.death > age, age + years, []
    while followed.any():
        rows.append(seen := lives.rows(followed, np.minimum(age, lives.death)))
        followed = followed & (age < np.minimum(end, lives.death))
        age[seen["id"]] += np.where(seen["state"] == "ill", waits[1], waits[0])
    return pd.concat(rows).sort_values(["id", "age"], ignore_index=True)
