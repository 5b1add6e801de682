"""Whole distributions: of sums over a life, and of the ages at events.

Each is planned once, from the moves that can happen, and then run on any batch.
"""

from __future__ import annotations

from typing import Protocol

import numpy as np

from tidydtms._chain.batches import ChainBatch
from tidydtms._core.ages import NOISE
from tidydtms._core.arrays import Array, ratio, square_root
from tidydtms._core.errors import DtmsError
from tidydtms._outcomes.context import AgeWindow, OutcomeContext
from tidydtms._outcomes.recursions import forward, outside_shares, with_total

SUMMARY = ("mean", "sd", "q25", "median", "q75")
_MOST_VALUES = 50_000


class DistributionPlan(Protocol):
    values: Array
    """[value], rising."""

    def run(self, chains: ChainBatch) -> Array:
        """[batch, initial state, value]: the chance of each value."""

    def finish(self, chances: Array, initial_shares: Array) -> Array:
        """[batch, initial state and total, value]: the probabilities to report."""


def _merge(values: Array, slack: float) -> tuple[Array, Array]:
    """The values that differ by more than rounding, and where each of `values` is among them."""
    order = np.argsort(values, kind="stable")
    new = np.diff(values[order], prepend=-np.inf) > slack
    place = np.empty(len(values), np.intp)
    place[order] = np.cumsum(new) - 1
    return values[order][new], place


def _as_slice(place: Array) -> Array | slice:
    """Evenly spaced places, as they mostly are, can be written to without a copy."""
    stride = int(place[1] - place[0]) if len(place) > 1 else 1
    return slice(place[0], place[-1] + 1, stride) if (np.diff(place) == stride).all() else place


class SumPlan:
    """The distribution of a sum of fixed amounts [interval, origin, destination]."""

    def __init__(self, amounts: Array, at_start: Array, possible: Array, window: AgeWindow) -> None:
        living = len(at_start)
        slack = 1e-9 * float(np.abs(amounts).max() or 1)
        values, self.first = _merge(at_start * (window.low == window.start), slack)
        self.steps = []
        ended: list[Array] = []
        for interval in range(window.start, window.high):
            earned = amounts[interval] * (interval >= window.low)
            going, dying = (
                [(amount, can & (credited == amount)) for amount in np.unique(credited[can])]
                for credited, can in (
                    (earned[:, :living], possible[interval, :, :living]),
                    (earned[:, living:], possible[interval, :, living:]),
                )
            )
            ended += [values + amount for amount, _ in dying]
            count = len(values)
            values, place = _merge(
                np.ravel([values + amount for amount, _ in going] or [values]), slack
            )
            if len(values) > _MOST_VALUES:
                raise DtmsError(
                    f"This distribution has over {_MOST_VALUES:,} values, as the grid and the timing "
                    "share no common unit. Use a simpler `timing`, or moments()."
                )
            places = [_as_slice(run) for run in place.reshape(-1, count)]
            moves = list(zip([mask for _, mask in going], places, strict=False))
            self.steps.append((interval, moves, [mask for _, mask in dying], len(values)))
        self.values, place = _merge(np.concatenate([*ended, values]), slack)
        self.ends = [_as_slice(run) for run in np.split(place, np.cumsum([len(e) for e in ended]))]

    def run(self, chains: ChainBatch) -> Array:
        (batch, living), dtype = chains.initial.shape, chains.probabilities.dtype
        # [batch, state now, initial state, sum so far]
        alive = np.zeros((batch, living, living, self.first.max() + 1), dtype)
        alive[:, np.arange(living), np.arange(living), self.first] = 1
        out, ends = np.zeros((batch, living, len(self.values)), dtype), iter(self.ends)
        for interval, moves, deaths, count in self.steps:
            probabilities, flat = (
                chains.probabilities[:, interval],
                alive.reshape(batch, living, -1),
            )
            for mask in deaths:
                dying = (probabilities[..., living:] * mask).sum(axis=-1)[:, None]
                out[..., next(ends)] += (dying @ flat).reshape(batch, living, -1)
            later = np.zeros((batch, living, living, count), dtype)
            for mask, place in moves:
                moved = (probabilities[..., :living] * mask).swapaxes(1, 2) @ flat
                later[..., place] += moved.reshape(alive.shape)
            alive = later
        out[..., next(ends)] += alive.sum(axis=1)
        return out

    def finish(self, chances: Array, initial_shares: Array) -> Array:
        return with_total(chances, initial_shares)


class AgePlan:
    """The distribution of the age at an event, one of the `moves` [origin, destination]."""

    def __init__(
        self,
        kind: str,
        moves: Array,
        outside: Array,
        context: OutcomeContext,
        possible: Array,
        window: AgeWindow,
    ) -> None:
        self.kind, self.moves, self.outside, self.window = kind, moves, outside, window
        counted = np.arange(len(possible))[:, None, None]
        events = np.argwhere(possible & moves & (counted >= window.low) & (counted < window.high))
        ages = context.move_ages[tuple(events.T)]
        self.values, place = _merge(ages, NOISE * context.span.lengths.min())
        order = np.argsort(place, kind="stable")
        self.events = events[order].T
        self.firsts = np.searchsorted(place[order], np.arange(len(self.values)))

    def run(self, chains: ChainBatch) -> Array:
        start, _, high = self.window
        interval, origin, destination = self.events
        where = forward(chains.surviving[:, start:high] * self.outside)
        probabilities = chains.probabilities[:, interval, origin, destination]
        if self.kind == "last_exit":
            probabilities = probabilities * self._never_again(chains)[:, interval + 1, destination]
        flows = where[:, :, interval - start, origin] * probabilities[:, None]
        return np.asarray(
            np.add.reduceat(flows, self.firsts, axis=-1) if len(self.values) else flows
        )

    def finish(self, chances: Array, initial_shares: Array) -> Array:
        mass = with_total(chances, outside_shares(initial_shares, self.outside))
        return mass if self.kind == "absorption" else ratio(mass, mass.sum(axis=-1, keepdims=True))

    def _never_again(self, chains: ChainBatch) -> Array:
        """[batch, edge, state]: the chance of no further event before the window ends."""
        batch, _, living, count = chains.probabilities.shape
        never = np.ones((batch, self.window.high + 1, count), chains.probabilities.dtype)
        for interval in reversed(range(self.window.start, self.window.high)):
            calm = chains.probabilities[:, interval] * ~self.moves
            never[:, interval, :living] = (calm @ never[:, interval + 1, :, None])[..., 0]
        return never


def summarise(probabilities: Array, values: Array) -> Array:
    """[..., measure], given that the event happens.

    A quantile is the lowest value whose cumulative probability reaches it. It has no derivative.
    """
    if not len(values):
        return np.full((*probabilities.shape[:-1], len(SUMMARY)), np.nan, probabilities.dtype)
    probabilities = ratio(probabilities, probabilities.sum(axis=-1, keepdims=True))
    mean = probabilities @ values
    variance = (probabilities * (values - mean[..., None]) ** 2).sum(axis=-1)
    sd = square_root(np.where(variance.real <= (1e-12 * np.abs(values).max()) ** 2, 0, variance))
    upto = np.cumsum(probabilities.real, axis=-1)
    no_slope = complex(0, np.nan) if np.iscomplexobj(probabilities) else 0
    quantiles = [
        np.where(np.isnan(mean), np.nan, values[(upto >= share - 1e-12).argmax(axis=-1)]) + no_slope
        for share in (0.25, 0.5, 0.75)
    ]
    return np.stack([mean, sd, *quantiles], axis=-1)
