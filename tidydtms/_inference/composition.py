"""The sampling error of totals over people, whom more covariates tell apart than the start cells.

`values` is [cell of the people, total]: what a unit of weight in each cell adds to each total.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy

from tidydtms._core.arrays import Array, Matrix, indicator
from tidydtms._inference.scores import (
    ClusterScores,
    IndependentTransitions,
    StartSums,
    Variability,
)
from tidydtms._sample.starts import People


def people_sums(
    variability: Variability, people: People, values: Matrix
) -> tuple[StartSums, Matrix]:
    """Their `StartSums`, and `T` [independent unit, total], whose `T' T` is the sum of products."""
    if isinstance(variability, ClusterScores):
        return variability.cell_sums(values)
    assert isinstance(variability, IndependentTransitions) and people.start is not None
    reach = indicator(people.start, len(variability.count), people.cells.count).T @ values
    totals = values.shape[1]
    sums = StartSums(reach, np.zeros((totals, variability.width)), np.empty((0, totals)))
    return sums, scipy.sparse.diags_array(np.sqrt(people.cells.count)) @ values


def people_draws(
    variability: Variability, people: People, values: Matrix, rng: np.random.Generator, count: int
) -> Array:
    """`Variability.normal_draws`, in step with those for the start cells."""
    if people.start is None:
        return variability.normal_draws(values, rng, count)
    if isinstance(variability, ClusterScores):
        finer = replace(variability, start=np.arange(len(people.start)))
        return finer.normal_draws(values, rng, count)
    # Poisson counts: draw each start cell's, and then, independently, how it is divided.
    assert isinstance(variability, IndependentTransitions)
    counts = people.cells.count
    share = counts / variability.count[people.start]
    means = (indicator(people.start, len(variability.count), share).T @ values).tocsr()
    draws = variability.normal_draws(means, rng, count)
    within = values - means[people.start]
    return np.asarray(draws + replace(variability, count=counts).normal_draws(within, rng, count))
