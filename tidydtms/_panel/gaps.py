"""The gaps between observations, and the step and lattice that they show."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tidydtms._core.ages import NOISE, Lattice, Storage, tidy_step
from tidydtms._core.arrays import Array, weighted_quantile
from tidydtms._core.codes import tally
from tidydtms._core.errors import DtmsError
from tidydtms._core.shards import Shards
from tidydtms._panel.pairs import LIVING, Pairs

MISSTATEMENT = 0.02
"""The share by which gaps in whole steps may miss the time that passed."""
_SHORT_STEPS = np.array([1 / 2, 1 / 4, 1 / 12, 1 / 52])


@dataclass(frozen=True)
class Gaps:
    """How often each gap occurs with each way of ending."""

    length: Array
    ending: Array
    count: Array

    @classmethod
    def of(cls, pairs: Pairs) -> Gaps:
        span, length, ending = pairs.spans()
        return cls.merge([cls(length, ending, tally(span, len(length), pairs.copies))])

    @classmethod
    def merge(cls, pieces: Sequence[Gaps]) -> Gaps:
        length = np.concatenate([piece.length for piece in pieces]).round(9)
        ending = np.concatenate([piece.ending for piece in pieces])
        lengths, number = np.unique(length, return_inverse=True)
        weights = np.concatenate([piece.count for piece in pieces])
        count = np.bincount(number * 3 + ending, weights, 3 * len(lengths))
        used = np.flatnonzero(count)
        return cls(lengths[used // 3], used % 3, count[used])

    def take(self, chosen: Array) -> Gaps:
        return Gaps(self.length[chosen], self.ending[chosen], self.count[chosen])

    def only(self, ending: int) -> Gaps:
        return self.take(self.ending == ending)

    @property
    def total(self) -> float:
        return float(self.count.sum())

    @property
    def time(self) -> float:
        return float(self.length @ self.count)

    def share(self, chosen: Array) -> float:
        return float(self.count[chosen].sum() / max(self.count.sum(), 1))

    def quantile(self, share: float) -> float:
        return float(weighted_quantile(self.length, self.count, share))

    def misstatement(self, step: float) -> float:
        """By what share the gaps, in whole steps, overstate the time that passed."""
        passed = self.time
        return (
            float(whole_steps(self.length, step) * step @ self.count / passed - 1) if passed else 0
        )


def whole_steps(length: Array, step: float) -> Array:
    steps: Array = np.floor(length / step + 0.5 + NOISE)
    return steps


def infer_step(gaps: Gaps, storage: Storage) -> float:
    living = gaps.take((gaps.ending == LIVING) & (gaps.length > 0))
    if not len(living.length):
        living = gaps.take(gaps.length > 0)
    if not len(living.length):
        raise DtmsError(
            "No time passes between any two observations. Check the ages, or give `step`."
        )
    rounded = storage.step_behind(living.length, living.count)
    if rounded is not None:
        return rounded
    median = living.quantile(0.5)
    step = float(np.floor(median + 0.5))
    if median < 0.75:
        step = float(_SHORT_STEPS[np.abs(_SHORT_STEPS - median).argmin()])
    if living.count.max() > living.count.sum() / 2:
        commonest = tidy_step(float(living.length[living.count.argmax()]))
        # Monthly ages stored with two decimals are mostly 0.08 apart, yet their step is 1/12.
        off = [abs(living.misstatement(length)) for length in (step, commonest)]
        if not (abs(commonest / step - 1) < 0.05 and off[0] <= MISSTATEMENT < off[1]):
            step = commonest
    for _ in range(3):
        if abs(living.misstatement(step)) <= MISSTATEMENT:
            break
        step /= 2
    return step


def find_lattice(pairs: Shards[Pairs], step: float, storage: Storage) -> Lattice:
    """The lattice that all pairs start on. If there is none, its tolerance is 0."""
    youngest = min(pairs.collect(lambda p: p.ages[p.start.min()] if len(p) else np.inf))
    count = max(pairs.collect(lambda piece: len(piece.start_ages)))
    candidates = storage.lattices(step, youngest, count)

    def distances(piece: Pairs) -> list[float]:
        starts = piece.start_ages
        return [lattice.distance(starts).max(initial=0) for lattice in candidates]

    for lattice, furthest in zip(candidates, np.max(pairs.collect(distances), axis=0), strict=True):
        if furthest <= lattice.tolerance:
            return replace(
                lattice, tolerance=max(furthest, min(storage.error(step), lattice.tolerance))
            )
    return Lattice(0, step)
