"""Forward and backward passes over age. Both are linear in the number of ages."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tidydtms._chain.batches import ChainBatch
from tidydtms._core.arrays import Array, blocks, ratio
from tidydtms._core.errors import DtmsError
from tidydtms._core.labels import as_list
from tidydtms._outcomes.context import TAIL, OutcomeContext, Span
from tidydtms._outcomes.credits import Credit

_ENTRIES = 1 << 16


def forward(moves: Array) -> Array:
    """[batch, first state, edge, state]: where a life is, under moves [batch, interval, from, to]."""
    batch, count, living = moves.shape[:3]
    if batch >= 128 and living <= 4:
        return _forward_of_many(moves)
    where = np.empty((batch, living, count + 1, living), moves.dtype)
    where[:, :, 0] = now = np.eye(living)
    for interval in range(count):
        where[:, :, interval + 1] = now = now @ moves[:, interval]
    return where


def _forward_of_many(moves: Array) -> Array:
    """With the batch as the last axis, as a call of BLAS costs more than a tiny product."""
    batch, count, living = moves.shape[:3]
    where = np.empty((count + 1, living, living, batch), moves.dtype)
    where[0] = np.eye(living)[..., None]
    for interval, step in enumerate(np.ascontiguousarray(np.moveaxis(moves, 0, -1))):
        now, later = where[interval], where[interval + 1]
        np.multiply(now[:, :1], step[0], out=later)
        for state in range(1, living):
            later += now[:, state, None] * step[state]
    return where.transpose(3, 1, 0, 2)


def with_total(values: Array, initial_shares: Array) -> Array:
    """Append the mean over initial states to values [..., initial state, outcome]."""
    return np.concatenate([values, initial_shares[..., None, :] @ values], axis=-2)


def endless_sum(moves: Array, gains: Array, degree: int) -> Array:
    """Solve x[k] = gains[k] + moves @ x[k + 1] for all k, where gains is a polynomial in k.

    `gains` is [batch, TAIL, state, outcome]; the result has TAIL + 1 values of k.
    """
    # In a replicate that never absorbs, the sum is infinite.
    stuck = np.abs(np.linalg.eigvals(moves.real)).max(axis=-1)[:, None, None] > 1 - 1e-9
    visits = np.where(stuck, np.nan, np.linalg.inv(np.eye(moves.shape[-1]) - moves * ~stuck))
    differences = [np.diff(gains, order, axis=1)[:, 0] for order in range(degree + 1)]
    sums = []
    for _ in range(TAIL + 1):
        total = visits @ differences[-1]
        for difference in differences[-2::-1]:
            total = visits @ (difference + moves @ total)
        sums.append(total)
        differences = [a + b for a, b in zip(differences, [*differences[1:], 0], strict=True)]
    return np.stack(sums, axis=1)


def gains(chains: ChainBatch, credits: Sequence[Credit]) -> Array:
    """[batch, interval, origin, outcome of each credit]: what one interval is expected to earn."""
    probabilities = chains.probabilities
    batch, intervals, living, count = probabilities.shape
    outcomes = sum(credit.outcomes for credit in credits)
    out = np.empty((batch, intervals, living, outcomes), probabilities.dtype)
    for some in blocks(intervals, _ENTRIES // (living * count * outcomes)):
        amounts = [credit.cumulant(1, some) for credit in credits]
        deep = max(map(len, amounts))
        amount = np.concatenate([a.repeat(deep, 0) if len(a) < deep else a for a in amounts], -1)
        if deep == 1:  # the whole batch then goes into one product
            order = (1, 2, 0, 3)
            np.matmul(
                probabilities[:, some].transpose(order),
                amount[0],
                out=out[:, some].transpose(order),
            )
        else:
            out[:, some] = (probabilities[:, some, :, None] @ amount)[..., 0, :]
    return out


def accumulate(moves: Array, earned: Array, span: Span) -> Array:
    """[batch, window, initial state, outcome]: the expected sum of `earned` over each window.

    The grid is cut at every window's limits. Each stretch is passed once, then windows are
    put together from stretches.
    """
    batch, _, living, outcomes = earned.shape
    cuts = sorted({min(edge, span.finite) for window in span.windows for edge in window})
    carry, value = {}, {}
    for first, last in itertools.pairwise(cuts):
        where = forward(moves[:, first:last])
        carry[first] = where[:, :, -1]
        inside = where[:, :, :-1].reshape(batch, living, -1)
        value[first] = inside @ earned[:, first:last].reshape(batch, -1, outcomes)
    following = dict(itertools.pairwise(cuts))

    # What remains from each cut until each window's end, and the way from each start to each cut.
    remaining, reach = {}, {}
    for high in {window.high for window in span.windows}:
        rest = np.zeros((batch, living, outcomes), earned.dtype)
        if high > span.finite:
            rest = endless_sum(moves[:, -1], earned[:, span.finite :], 1)[:, 0]
        remaining[min(high, span.finite), high] = rest
        low = min(window.low for window in span.windows if window.high == high)
        for cut in reversed([cut for cut in following if low <= cut < high]):
            remaining[cut, high] = rest = value[cut] + carry[cut] @ rest
    for start in {window.start for window in span.windows}:
        reach[start, start] = way = np.eye(living)
        low = max(window.low for window in span.windows if window.start == start)
        for cut in [cut for cut in following if start <= cut < low]:
            reach[start, following[cut]] = way = way @ carry[cut]
    return np.stack([reach[s, low] @ remaining[low, high] for s, low, high in span.windows], axis=1)


def expected(
    chains: ChainBatch, credits: Sequence[Credit], span: Span, discount: Array
) -> list[Array]:
    """For each credit, [batch, window, initial state, outcome and total]."""
    moves, earned = chains.surviving, gains(chains, credits)
    if (discount != 1).any():
        moves, earned = moves * discount[:, None, None], earned * np.sqrt(discount)[:, None, None]
    edges = np.cumsum([credit.outcomes for credit in credits])
    values = np.split(accumulate(moves, earned, span), edges[:-1], axis=-1)
    return [v + opening(c, span) for v, c in zip(values, credits, strict=True)]


def opening(credit: Credit, span: Span) -> Array:
    """[window, initial state, outcome]: what is earned at the start."""
    counted = np.array([window.low == window.start for window in span.windows])
    return np.asarray(0.0 if credit.at_start is None else counted[:, None, None] * credit.at_start)


# The lifetime risk of entering a state, and the mean age at doing so for the first time.


@dataclass(frozen=True)
class Targets:
    entered: Array
    """[outcome, state]: the states that make up each outcome, less those to avoid."""
    outside: Array
    """[outcome, living state]: where a life may start, and pass, before it enters."""

    @property
    def defined(self) -> Array:
        """[initial state and total, outcome]: which results exist."""
        outside = self.outside & self.entered.any(axis=1, keepdims=True)
        return np.vstack([outside.T, outside.any(axis=1)])


def read_targets(context: OutcomeContext, avoid: Any) -> Targets:
    pools = context.pools
    avoided = np.zeros(len(pools.outcome), dtype=bool)
    for label in as_list(avoid):
        avoided |= pools.members(label, "avoid")
    member = pools.member.T
    targets = Targets(member & ~avoided, (~member & ~avoided)[:, : len(pools.states.living)])
    if not targets.defined.any():
        raise DtmsError("No state is left to start in or to enter. Check `avoid` and `pool`.")
    return targets


def outside_shares(initial_shares: Array, outside: Array) -> Array:
    """Initial shares among those who start outside the target."""
    return ratio(initial_shares * outside, (initial_shares * outside).sum(axis=-1, keepdims=True))


def entry_sums(chains: ChainBatch, context: OutcomeContext, targets: Targets) -> list[Array]:
    """For each outcome, [batch, window, initial state, 2]: the risk, and the risk times the age."""
    ages, sums = context.move_ages, []
    for entered, outside in zip(targets.entered, targets.outside, strict=True):
        entering = chains.probabilities[..., entered]
        earned = np.stack([entering.sum(axis=-1), (entering * ages[..., entered]).sum(axis=-1)], -1)
        sums.append(accumulate(chains.surviving * outside, earned, context.span))
    return sums


def first_entries(sums: Sequence[Array], shares: Array, targets: Targets) -> tuple[Array, Array]:
    """The risk and the mean age, each [batch, window, initial state and total, outcome]."""
    results = [
        with_total(of_outcome, outside_shares(shares, outside))
        for of_outcome, outside in zip(sums, targets.outside, strict=True)
    ]
    risk, age = np.moveaxis(np.stack(results, axis=-2), -1, 0)
    return risk, ratio(age, risk)
