"""Variation between individuals, by a backward pass over central moments.

Each step applies the law of total variance, and its analogue for the third moment, to deviations
from the mean. Raw moments never appear in it, so no precision is lost by subtracting them.
"""

from __future__ import annotations

import numpy as np

from tidydtms._chain.batches import ChainBatch
from tidydtms._core.arrays import Array, ratio, square_root
from tidydtms._outcomes.context import Span
from tidydtms._outcomes.credits import Credit
from tidydtms._outcomes.recursions import endless_sum, opening

MEASURES = ("mean", "variance", "sd", "cv", "skewness", "variance_within", "variance_between")
_NOISE = 1e-12
"""A standard deviation below this share of the mean is rounding error."""


def _contribution(order: int, outcomes: list[Array], mean: Array) -> Array:
    """What each destination adds to a moment, given its own moments and the overall mean."""
    if order == 1:
        return outcomes[0]
    off = outcomes[0] - mean
    if order == 2:
        return np.asarray(off * off + outcomes[1])
    return np.asarray(off * (off * off + 3 * outcomes[1]) + outcomes[2])


def _pad(values: Array, count: int) -> Array:
    """[..., living state, outcome] as [..., 1, destination, outcome]; nothing follows absorption."""
    padded = np.zeros((*values.shape[:-2], 1, count, values.shape[-1]), values.dtype)
    padded[..., 0, : values.shape[-2], :] = values
    return padded


def _tail(
    chains: ChainBatch, credit: Credit, span: Span, discount: float, orders: int
) -> list[Array]:
    """The moments [batch, state, outcome] of all that is earned in the endless tail."""
    tail = slice(span.finite, None)
    probabilities, moves = chains.probabilities[:, tail, :, None], chains.surviving[:, -1]
    outcomes: list[Array] = []
    moments: list[Array] = []
    for order in range(1, orders + 1):
        factor = discount**order
        outcomes.append(credit.cumulant(order, tail) * np.sqrt(factor))
        mean = moments[0][:, :-1, :, None] if moments else np.zeros(1)
        known = (probabilities @ _contribution(order, outcomes, mean))[..., 0, :]
        moments.append(endless_sum(moves * factor, known, order * credit.rising))
        outcomes[-1] = outcomes[-1] + factor * _pad(moments[-1][:, 1:], probabilities.shape[-1])
    return [moment[:, 0] for moment in moments]


def remaining(
    chains: ChainBatch,
    credit: Credit,
    span: Span,
    discount: Array,
    counted: range,
    first: int,
    orders: int,
) -> Array:
    """[order, batch, edge, state, outcome]: the moments of what the `counted` intervals still earn.

    Edges before `first` are left at 0.
    """
    batch, _, living, count = chains.probabilities.shape
    shape = (orders, batch, span.finite + 1, living, credit.outcomes)
    moments = np.zeros(shape, chains.probabilities.dtype)
    if counted.stop > span.finite:
        moments[:, :, -1] = _tail(chains, credit, span, discount[-1], orders)
    for interval in reversed(range(first, min(counted.stop, span.finite))):
        probabilities = chains.probabilities[:, interval, :, None]
        ahead, now = _pad(moments[:, :, interval + 1], count), moments[:, :, interval]
        outcomes = []
        for order in range(1, orders + 1):
            factor = discount[interval] ** order
            earned = credit.cumulant(order, interval) * factor**0.5 if interval in counted else 0
            outcomes.append(factor * ahead[order - 1] + earned)
            now[order - 1] = (probabilities @ _contribution(order, outcomes, now[0, :, :, None]))[
                :, :, 0
            ]
    return moments


def moment_terms(chains: ChainBatch, credit: Credit, span: Span, discount: Array) -> Array:
    """[batch, window, initial state, outcome and total, term], for `describe`.

    With the mean m, variance v and third moment t, the terms are m, m m, m m m, v, m v and t. Their
    means over the members of a mixture give its moments.
    """
    # Windows that begin at their start and end alike share one pass.
    passes: dict[range, list[int]] = {}
    for i, (start, low, high) in enumerate(span.windows):
        passes.setdefault(range(low if low > start else 0, high), []).append(i)
    found: dict[int, Array] = {}
    for counted, members in passes.items():
        starts = [span.windows[i].start for i in members]
        moments = remaining(chains, credit, span, discount, counted, min(starts), 3)[:, :, starts]
        found |= {i: moments[:, :, k] for k, i in enumerate(members)}
    mean, variance, third = np.stack([found[i] for i in range(len(found))], axis=2)
    mean = mean + opening(credit, span)
    square = mean * mean
    return np.stack([mean, square, mean * square, variance, mean * variance, third], axis=-1)


def _over_members(terms: Array) -> tuple[Array, Array, Array]:
    """The mean, variance and third moment. For a single member, each difference is exactly 0."""
    mean, square, cube, variance, product, third = np.moveaxis(terms, -1, 0)
    between = square - mean * mean
    alike = between.real <= 1e-14 * square.real
    skew = (cube - mean * square) - 2 * mean * between + 3 * (product - mean * variance)
    return mean, variance + np.where(alike, 0, between), third + np.where(alike, 0, skew)


def describe(terms: Array, shares: Array) -> Array:
    """[batch, window, initial state and total, outcome and total, measure]"""
    mean, variance, third = _over_members(terms)
    initial_shares = shares[:, :, None]
    overall = initial_shares @ mean
    noise = (_NOISE * np.abs(mean.real).max(axis=2, keepdims=True)) ** 2
    within, between = initial_shares @ variance, initial_shares @ (mean - overall) ** 2
    within, between, variance = (
        np.where(v.real <= noise, 0, v) for v in (within, between, variance)
    )
    third = np.concatenate(
        [third, initial_shares @ _contribution(3, [mean, variance, third], overall)], 2
    )
    mean = np.concatenate([mean, overall], axis=2)
    variance = np.concatenate([variance, within + between], axis=2)
    sd = square_root(variance)
    measures = (mean, variance, sd, ratio(sd, mean), ratio(third, sd * variance), within, between)
    return np.stack(np.broadcast_arrays(*measures), axis=-1)
