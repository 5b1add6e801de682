"""What values a reward can take, from what its moves earn."""

from __future__ import annotations

import numpy as np

from tidydtms._core.arrays import Array
from tidydtms._outcomes.credits import Credit, LateCredit
from tidydtms._tables.support import AMOUNT, chances, signed, support
from tidydtms._verbs.tabulate import Rows

_MEAN_AGES = ("maan", "maax", "maab", "mais", "mafn")


def credit_sign(credit: Credit | LateCredit) -> Array:
    """[outcome and total]: 1 if no move earns a negative amount, -1 if none a positive one, else 0."""
    if isinstance(credit, LateCredit):  # years of life
        return np.ones(1, int)
    positive, negative = np.zeros((2, credit.outcomes), dtype=bool)
    for earning in credit.earnings:
        mean, weights = earning.cumulants[0].real, earning.weights
        up, down = (weights > 0).any(axis=(0, 1)), (weights < 0).any(axis=(0, 1))
        gains, losses = mean.max() > 0, mean.min() < 0
        positive |= (up & gains) | (down & losses)
        negative |= (up & losses) | (down & gains)
    return np.where(negative, -1 * ~positive, 1)


def reward_support(name: str, rows: Rows, sign: Array) -> Array:
    """For rows whose last axis is the outcome, with the `sign` of each outcome."""
    stem, count = name.partition("[")[0], len(rows["reward"])
    start, end = rows["age_start"], np.nan_to_num(rows["age_end"], nan=np.inf)
    if stem in ("lrsk", "stab"):
        return chances(count)
    if stem in _MEAN_AGES:
        return support(count, AMOUNT, start, end)
    if stem == "lexp":
        return support(count, AMOUNT, 0, end - start)
    return signed(np.resize(sign, count))
