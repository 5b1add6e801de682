"""The lattice of ages, and every rule on when two ages are the same.

A file holds 63 years and a month as 63.083332 or 63.08. Such ages are put back on their lattice
once, when the step is known. From then on the panel, the formula and the grid hold the very same
floats, so that `age == 65` or `C(age)` means one thing in all of them.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tidydtms._core.arrays import Array

NOISE = 1e-9
"""The error of our own arithmetic, in steps."""
TOLERANCE = 1e-3
"""An age this many steps from a point of the lattice is that point."""


def exact(ages: Any) -> Array:
    """Sums of ages without the noise of the sum: 50.3, not 50.300000000000004."""
    return np.asarray(np.round(ages, 12))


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

    def through(self, age: float) -> Lattice:
        """The lattice of this step that begins at `age`: this one, if the age is on it."""
        if self.distance(age) > self.slack:
            return replace(self, anchor=age, first=0)
        return replace(self, first=self.first + int(self.steps(age).round()))
