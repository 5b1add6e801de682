"""Simulated example data."""

from __future__ import annotations

import numpy as np
import pandas as pd
import scipy

from tidydtms._core.arrays import Array, Seed, read_rng
from tidydtms._core.errors import whole_number
from tidydtms._verbs.by_age import draw

__all__ = ["cognition"]

_STATES = ["none", "mild", "severe", "dead"]
_SEXES = ["female", "male"]
_EDUCATION = ["low", "medium", "high"]
_FIRST_AGE, _LAST_AGE, _WAVES, _MOST_DRINKS = 50, 109, 14, 21
_SHARES_AT_50 = np.array([0.88, 0.10, 0.02])

# The true log-odds of moving to (mild, severe, dead) rather than to none.
_TRUTH = {
    "Intercept": (-4.00, -7.60, -7.10),
    "origin[T.mild]": (2.90, 3.90, 1.60),
    "origin[T.severe]": (3.80, 7.40, 4.00),
    "age": (-0.010, -0.020, -0.005),
    "I(age ** 2)": (0.00044, 0.00072, 0.00072),
    "sex[T.male]": (0.05, -0.10, 0.45),
    "educ[T.medium]": (-0.30, -0.35, -0.20),
    "educ[T.high]": (-0.65, -0.70, -0.40),
    "drinks": (0.010, 0.020, 0.025),
    "sex[T.male]:educ[T.medium]": (0.05, 0.05, -0.05),
    "sex[T.male]:educ[T.high]": (0.10, 0.10, -0.10),
}


def _true_probabilities(
    age: Array, origin: Array, male: Array, educ: Array, drinks: Array
) -> Array:
    """Return the true probabilities as [..., destination].

    The arguments broadcast against each other. `origin` and `educ` are positions among their
    labels.
    """
    medium, high = educ == 1, educ == 2
    terms = [1, origin == 1, origin == 2, age, age**2, male, medium, high, drinks]
    design = np.stack(np.broadcast_arrays(*terms, male * medium, male * high), axis=-1)
    logits = design @ np.pad(list(_TRUTH.values()), [(0, 0), (1, 0)])
    return np.asarray(scipy.special.softmax(logits, axis=-1))


def cognition(*, n: int = 5000, rng: Seed = 0) -> pd.DataFrame:
    """A simulated annual panel on cognitive impairment from age 50 to 109.

    Its shape follows the example in Schneider (2023), MPIDR WP-2023-041; its numbers are our own
    and describe no real population. A fifth of the people enter at 50 and the rest at any age up to
    100, to be followed for at most 14 years. The true model is the multinomial logit
    `age + I(age**2) + sex * educ + drinks`, with shares 0.88, 0.10 and 0.02 at age 50.

    Parameters
    ----------
    n : int
        The number of people.
    rng : int or numpy Generator
        The seed.

    Returns
    -------
    DataFrame
        `id`, `age`, `state` (none, mild, severe, dead), `sex`, `educ`, and `drinks` a week.

    Examples
    --------
    >>> import tidydtms
    >>> list(tidydtms.datasets.cognition().columns)
    ['id', 'age', 'state', 'sex', 'educ', 'drinks']
    """
    n = whole_number("n", n, 1)
    generator = read_rng(rng)
    uniform = generator.random((5, n))
    male = (uniform[0] < 0.48).astype(int)
    educ = np.searchsorted([0.3, 0.72], uniform[1])
    drinks = np.minimum(-np.log1p(-uniform[2]) * (3 + 2 * male), _MOST_DRINKS).astype(int)
    entry = np.where(uniform[3] < 0.2, 0, 1 + (50 * uniform[4] ** 1.25).astype(int))

    # The probabilities are [year since 50, sex, educ, drinks, origin, destination]. Late entrants
    # start as the survivors of a cohort like them would be at that age.
    ages = np.arange(_FIRST_AGE, _LAST_AGE)
    age, sex, level, amount, origin = np.ix_(ages, *map(np.arange, (2, 3, _MOST_DRINKS + 1, 3)))
    probabilities = _true_probabilities(age, origin, sex, level, amount)
    alive = [np.broadcast_to(_SHARES_AT_50, probabilities.shape[1:-1])]
    for year in probabilities:
        alive.append((alive[-1][..., None] * year[..., :3]).sum(axis=-2))

    states = np.full((n, _WAVES + 1), -1, np.int8)
    states[:, 0] = draw(np.array(alive)[entry, male, educ, drinks], generator)
    for wave in range(_WAVES):
        now = states[:, wave]
        at = np.flatnonzero((now >= 0) & (now < 3) & (entry + wave < len(ages)))
        next_state = probabilities[entry[at] + wave, male[at], educ[at], drinks[at], now[at]]
        states[at, wave + 1] = draw(next_state, generator)
    person, waves = np.nonzero(states >= 0)
    return pd.DataFrame(
        {
            "id": person + 1,
            "age": _FIRST_AGE + entry[person] + waves,
            "state": pd.Categorical.from_codes(states[person, waves], pd.Index(_STATES)),
            "sex": pd.Categorical.from_codes(male[person], pd.Index(_SEXES)),
            "educ": pd.Categorical.from_codes(educ[person], pd.Index(_EDUCATION)),
            "drinks": drinks[person],
        }
    )
