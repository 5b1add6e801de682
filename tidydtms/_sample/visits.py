"""Whether people in some state are seen more often, so that counting visits overstates it."""

from __future__ import annotations

import numpy as np

from tidydtms._core.arrays import Array, ratio
from tidydtms._sample.cells import DESTINATION, STEPS, Cells

_UNEVEN = 1.3
"""The ratio of mean gaps from which one state counts as seen much more often than another."""


def gap_sums(cells: Cells, living: int) -> Array:
    """Return the `sums_by_state` of the steps from each start to the next living state."""
    alive = cells[DESTINATION] < living
    return sums_by_state(cells[STEPS][alive], cells["origin"][alive], cells.count[alive], living)


def sums_by_state(gaps: Array, state: Array, count: Array, living: int) -> Array:
    """Return [3, state]: the number of gaps, their sum, and the sum of their squares."""
    return np.array([np.bincount(state, count * gaps.astype(float) ** k, living) for k in range(3)])


def extremes(sums: Array) -> tuple[int, int] | None:
    """Return the states with the shortest and the longest mean gap, if those clearly differ."""
    n, total, squares = sums
    known = np.flatnonzero(n > 1)
    if len(known) < 2:
        return None
    mean = ratio(total, n)
    variance = ratio(ratio(squares, n) - mean**2, (n - 1).clip(0)).clip(0)
    often, seldom = known[mean[known].argmin()], known[mean[known].argmax()]
    clear = mean[seldom] - mean[often] > 4 * np.sqrt(variance[often] + variance[seldom])
    return (int(often), int(seldom)) if clear and mean[seldom] > _UNEVEN * mean[often] else None
