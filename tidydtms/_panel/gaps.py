"""The gaps between observations, and the step, lattice and death rule that they show."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy

from tidydtms._core.ages import NOISE, Lattice, Storage, tidy_step
from tidydtms._core.arrays import Array, weighted_quantile
from tidydtms._core.codes import tally
from tidydtms._core.errors import DtmsError
from tidydtms._core.shards import Shards
from tidydtms._panel.pairs import DEATH, LIVING, UNKNOWN, Pairs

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


# What the age in a death row means: that at death, that at a later wave, or a year of age.


_DECISIVE = 5.0
"""A log-likelihood ratio that settles the matter: about 150 to 1."""
_STRAY = 0.01
"""The share of deaths that may be misdated under either rule."""


class DeathRule(NamedTuple):
    name: str
    clear: bool
    dated: bool = True
    """False where exact deaths are seen to be stored at the end of their step."""


def infer_deaths(gaps: Gaps, step: float) -> DeathRule:
    """Compare the share of early deaths with what each rule predicts from the living's gaps.

    A death found at a wave has a gap like the living's, but for longer gaps holding more deaths.
    An exact death falls evenly within the time to the next visit, or to the end of follow-up.
    """
    deaths, visits = gaps.only(DEATH), gaps.only(LIVING)
    at_risk = gaps.take(gaps.ending != DEATH)
    visits = visits if visits.time else gaps.only(UNKNOWN)
    if not deaths.total:
        return DeathRule("wave", True)
    if not visits.time:
        return DeathRule(
            "exact" if deaths.share(deaths.length <= step / 2) >= 0.1 else "wave", False
        )
    usual = visits.take(visits.length > 0).quantile(0.5)
    cut, end = usual / 2, usual
    coarse = cut < step and deaths.length.min() > 0 and Lattice(0, step).holds(deaths.length)
    if coarse:  # deaths in whole steps cannot be early within a gap of one, but only in longer ones
        cut, end = max(usual, step), 4 * max(usual, step)
    cut, end = cut * (1 + 1e-3), end * (1 + 1e-3)

    def early_share(mass: Array) -> float:
        return float(np.clip(mass[0] / mass[1] if mass[1] else 1, _STRAY, 1 - _STRAY))

    limits = np.array([[cut], [end]])
    wave = early_share((visits.length <= limits) @ (visits.length * visits.count))
    exact = early_share(np.minimum(at_risk.length, limits) @ at_risk.count)
    early, near = (deaths.length <= limits) @ deaths.count
    if not near or exact <= wave:
        return DeathRule("wave", False)

    def loglik(share: float) -> float:
        return float(early * np.log(share) + (near - early) * np.log(1 - share))

    seen = float(np.clip(early / near, wave, exact))
    like_exact = (seen - wave) / (exact - wave)  # the share of deaths that look exact
    evidence = loglik(exact) - loglik(wave)
    mixed = 0.15 < like_exact < 0.6 and loglik(seen) - max(loglik(exact), loglik(wave)) > _DECISIVE
    is_exact = evidence > _DECISIVE if coarse else like_exact >= 0.2
    return DeathRule(
        "exact" if is_exact else "wave", abs(evidence) > _DECISIVE and not mixed, not coarse
    )


def year_of_death(length: Array, shift: float, step: float) -> tuple[Array, Array]:
    """The steps since the last visit between which a death falls, under completed years of age.

    The window is a year wide, and cut off at the visit. It is never less than the first step.
    """
    since, until = ((length + shift + half) / step for half in (-0.5, 0.5))
    return since.clip(0), until.clip(min(1, 1e-3 / step))


def fair_shift(deaths: Gaps, step: float) -> float:
    """How far to move all those windows, so that the time counted is the time lived.

    A death `g` whole years after the last visit adds `g` years to the sum of all lives, on average
    over birthdays. Yet one with `g = 0` is counted with half a step at least, so the windows of the
    others give that time back.
    """

    def counted(steps: Array) -> Array:
        """The integral, up to `steps`, of the middle of the step that a moment falls in."""
        whole = np.floor(steps)
        return np.asarray(whole**2 / 2 + (steps - whole) * (whole + 0.5))

    def excess(shift: float) -> float:
        since, until = year_of_death(deaths.length, shift, step)
        mean = (counted(until) - counted(since)) / (until - since) * step
        return float(mean @ deaths.count) - deaths.time

    if not deaths.total or excess(0.5) <= 0:
        return 0
    # Where even the earliest windows count too much, go no further than it helps.
    target = max(excess(-1), 0) + 1e-9 * deaths.total
    found = scipy.optimize.brentq(lambda shift: excess(shift) - target, -1, 0.5, xtol=1e-9)
    return round(float(found), 6)
