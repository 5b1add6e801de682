"""The lattice of ages, and every rule on when two ages are the same.

A file holds 63 years and a month as 63.083332 or 63.08. Such ages are put back on their lattice
once, when the step is known. From then on the panel, the formula and the grid hold the very same
floats, so that `age == 65` or `C(age)` means one thing in all of them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tidydtms._core.arrays import Array

NOISE = 1e-9
"""The error of our own arithmetic, in steps."""
TOLERANCE = 1e-3
"""An age this many steps from a point of the lattice is that point."""
DEATH_TOLERANCE = 1e-4
"""A death this many steps after a whole step is in that step, however finely ages are stored."""
_SINGLE = 2.0**-23
"""The relative spacing of single-precision numbers."""
_STEPS = np.append(1 / np.array([3, 4, 6, 12, 24, 26, 52]), 7 / 365.25)
"""The usual steps that decimals do not always hold."""


def exact(ages: Any) -> Array:
    """Sums of ages without the noise of the sum: 50.3, not 50.300000000000004."""
    return np.asarray(np.round(ages, 12))


def _decimals(ages: Array, most: int) -> int | None:
    """The fewest decimals that hold all these ages, if `most` do."""
    for digits in range(most + 1):
        if all((np.abs(some - some.round(digits)) < 1e-10).all() for some in (ages[:99], ages)):
            return digits
    return None


def _shortest(ages: Array) -> Array:
    """The shortest decimals that single precision does not tell from these ages."""
    shortest = ages
    for digits in range(9, -1, -1):
        rounded = ages.round(digits)
        shortest = np.where(
            rounded.astype(np.float32) == ages.astype(np.float32), rounded, shortest
        )
    return shortest


def as_written(ages: Array) -> Array:
    """50.1 for 50.09999847, if all the ages have been through single precision."""
    known = ages[np.abs(ages) < 1e30]
    single = all((some.astype(np.float32) == some).all() for some in (known[:99], known))
    return _shortest(ages) if single and _decimals(known, 3) is None else ages


@dataclass(frozen=True)
class Storage:
    """How finely a column holds its ages."""

    unit: float = 0
    """Its last decimal place, or 0 if it has over six."""
    noise: float = 0
    """The error of single precision, if the ages may have been through that."""

    @classmethod
    def of(cls, ages: Array) -> Storage:
        ages = ages[np.abs(ages) < 1e30]
        digits, probe = _decimals(ages, 6), ages[:: len(ages) // 99 + 1]
        single = (digits is None or digits > 3) and (_shortest(probe) == probe).all()
        noise = _SINGLE * np.abs(ages).max() if single else 0
        return cls(0 if digits is None else 10.0**-digits, float(noise))

    @classmethod
    def merge(cls, pieces: Sequence[Storage]) -> Storage:
        return cls(min(piece.unit for piece in pieces), max(piece.noise for piece in pieces))

    @property
    def rounding(self) -> float:
        """The error of its last decimal. Ages with fewer than two are taken as meant."""
        return max(self.unit, 1e-7) / 2 if self.unit < 0.1 else 0

    def error(self, step: float) -> float:
        """How far a stored age may lie from its point of a lattice with this step.

        Decimals that hold the step itself move all points alike, and whole numbers are as meant.
        """
        units = step / self.unit if 0 < self.unit < 1 else 0
        rounded = units > 1.8 and abs(units - round(units)) > 1e-6
        return min(self.noise, step / 20) + rounded * self.unit / 2 + NOISE * step

    def step_behind(self, gaps: Array, counts: Array) -> float | None:
        """1/12 for gaps of 0.08 and 0.09: the step that most gaps are roundings of, if any."""
        near = np.abs(gaps - gaps[counts.argmax()]) <= 1.01 * self.unit + 2 * self.noise
        if near.sum() < 2 or counts[near].sum() <= counts.sum() / 2:
            return None
        mean = np.average(gaps[near], weights=counts[near])
        step = float(_STEPS[np.abs(_STEPS - mean).argmin()])
        on_lattice = Lattice(0, step).distance(gaps) <= 2 * self.error(step)
        fits = abs(mean / step - 1) < 0.05 and counts[on_lattice].sum() >= 0.99 * counts.sum()
        return step if fits else None

    def lattices(self, step: float, youngest: float, count: int) -> list[Lattice]:
        """Those that `count` distinct ages from `youngest` on may lie on, the plainest first."""
        lattices = []
        for anchor, errors in ((0, 1), (step / 2, 1), (youngest, 2)):  # the last is itself stored
            tolerance = errors * self.error(step)
            near = min((2 * tolerance + self.unit) / step, 1)  # the share of storable ages that fit
            if near**count > 0.05:  # ragged ages could well fit by luck
                tolerance = errors * self.noise
            lattices.append(Lattice(anchor, step, max(tolerance, TOLERANCE * step)))
        return lattices


def is_later(ages: Array, others: Array, columns: Sequence[Array]) -> Array:
    """Whether ages are above others by more than the storage of their two columns explains."""
    error = sum(storage.noise + storage.rounding for storage in map(Storage.of, columns))
    return np.asarray(ages - others >= max(0.999 * error, NOISE))


def tidy_step(step: float) -> float:
    """Read 0.083333 as 1/12, and 0.9999999 as 1."""
    parts = round(1 / step)
    if 2 <= parts <= 52 and abs(step * parts - 1) < TOLERANCE:
        return 1 / parts
    if abs(step / _STEPS[-1] - 1) < TOLERANCE:
        return float(_STEPS[-1])
    return float(round(step)) if abs(step - round(step)) < 1e-5 * step else step


def commonest_step(ages: Array) -> float | None:
    """The spacing of most of these distinct, rising ages."""
    gaps, counts = np.unique(np.diff(ages).round(9), return_counts=True)
    if not len(gaps):
        return None
    step = Storage.of(ages).step_behind(gaps, counts)
    if step is None and counts.max() > counts.sum() / 2:
        step = tidy_step(float(gaps[counts.argmax()]))
    return step


def restore(ages: Array, step: float | None = None) -> Array:
    """A column of ages on its lattice, if it has one; by default that of its commonest spacing."""
    ages = as_written(ages)
    distinct = np.unique(exact(ages[~np.isnan(ages)]))
    step = step or commonest_step(distinct)
    if step is not None and len(distinct):
        for lattice in Storage.of(distinct).lattices(step, distinct[0], len(distinct)):
            if (lattice.distance(distinct) <= lattice.tolerance).all():
                return lattice.snap(ages)
    return ages


def locate(edges: Array, ages: Any) -> Array:
    """The place on a grid of each age that a user gave, or -1. There 65.08 stands for 65 1/12."""
    ages, lengths = as_written(np.atleast_1d(np.asarray(ages, dtype=float))), np.diff(edges)
    place = np.rint(np.interp(ages, edges, np.arange(len(edges)))).astype(int)
    length = lengths[place.clip(max=len(lengths) - 1)]
    distance = np.abs(edges[place] - ages)
    found = distance <= np.maximum(TOLERANCE * length, _SINGLE * np.abs(ages))
    for digits in (2, 3):
        unit = 10.0**-digits
        needs_them = (
            (ages.round(digits) == ages) & (ages.round(digits - 1) != ages) & (unit < 0.55 * length)
        )
        found |= needs_them & (distance <= 0.501 * unit)
    return np.where(found, place, -1)


@dataclass(frozen=True)
class Lattice:
    """The ages `anchor + (first + k) * step`, for whole `k`."""

    anchor: float
    step: float
    tolerance: float = 0
    """How far from a point an age may be stored, in units of age; 0 where ages are ragged."""
    first: int = 0

    @property
    def origin(self) -> float:
        return float(self.at(0))

    @property
    def slack(self) -> float:
        """How far below a point an age may lie and still have reached it."""
        return max(self.tolerance, NOISE * self.step)

    def at(self, k: Any) -> Array:
        ages = self.anchor + (self.first + np.asarray(k)) * self.step
        parts = max(round(1 / self.step), 1)
        if max(abs(x - round(x)) for x in (parts * self.anchor, parts * self.step)) < NOISE:
            return np.asarray(np.round(ages * parts) / parts)  # 781 / 12, as a user computes it
        return exact(ages)

    def steps(self, ages: Any) -> Array:
        """How many steps each age lies above the origin."""
        return np.asarray((ages - self.anchor) / self.step - self.first)

    def interval(self, ages: Any) -> Array:
        """The number of the interval that each age falls in."""
        return np.floor(self.steps(ages + self.slack)).astype(np.int64)

    def distance(self, ages: Any) -> Array:
        """From each age to the nearest point."""
        steps = self.steps(ages)
        return np.asarray(np.abs(steps - steps.round()) * self.step)

    def holds(self, ages: Array) -> bool:
        return bool((self.distance(ages) <= max(self.tolerance, TOLERANCE * self.step)).all())

    def snap(self, ages: Array) -> Array:
        """Ages within the tolerance of a point as that point; the others as they are."""
        return np.where(self.distance(ages) <= self.slack, self.at(self.steps(ages).round()), ages)

    def typed(self, age: float) -> float:
        """The point that a user means by `age`, or else that age."""
        around = self.at(np.floor(self.steps(age)) + np.arange(2))
        [place] = locate(around, age) if around[0] < around[1] else [-1]
        return age if place < 0 else float(around[place])

    def through(self, age: float) -> Lattice:
        """The lattice of this step that begins at `age`: this one, if the age is on it."""
        if self.distance(age) > self.slack:
            return replace(self, anchor=age, first=0)
        return replace(self, first=self.first + int(self.steps(age).round()))
