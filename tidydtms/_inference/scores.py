"""Sums over clusters: the meat of the sandwich, and its counterpart for initial shares."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
import scipy

from tidydtms._core.arrays import Array, Matrix, blocks, dense, indicator
from tidydtms._models.protocols import GroupLikelihood
from tidydtms._sample.clusters import Clusters
from tidydtms._sample.starts import People

_ENTRIES = 1 << 19


class ScoreSums(NamedTuple):
    """Sums over clusters of their total scores `s`.

    In products, each cluster counts G / (G - 1), for the G clusters of its stratum.
    """

    square: Array
    """The sum of `s s'`."""
    by_stratum: Array
    """[stratum, parameter]: the plain sum of `s`."""


class StartSums(NamedTuple):
    """The like for each cluster's weights `w` in the start cells, and some totals `t` of those."""

    reach: Matrix
    """[start cell, total]: the sum of `w t'`."""
    cross: Matrix
    """[total, parameter]: the sum of `t s'`."""
    by_stratum: Matrix
    """[stratum, total]: the plain sum of `t`."""


class Variability(Protocol):
    """How the scores, and the weights in the start cells, vary from sample to sample.

    `values` is [start cell, total]: what a unit of weight in each cell adds to each total.
    """

    def start_sums(self, values: Matrix) -> StartSums: ...

    def normal_draws(self, values: Matrix, rng: np.random.Generator, count: int) -> Array:
        """[total, then score; draw]: normal errors with their joint covariance.

        For one state of `rng`, the draws are linear in `values`, so that those of separate calls
        have the right covariance too.
        """


class _Block(NamedTuple):
    """A run of clusters."""

    weights: Matrix
    """[cluster, cell]"""
    factor: Array
    """[cluster]: how often it counts in a sum of products."""
    strata: Matrix
    """[stratum, cluster]: how often it counts in each stratum's plain sum."""

    def scaled(self, totals: Matrix) -> Matrix:
        if isinstance(totals, np.ndarray):
            return self.factor[:, None] * totals
        return scipy.sparse.diags_array(self.factor) @ totals


@dataclass(frozen=True)
class ClusterScores:
    """A piece of the sample, with each fitted group's likelihood on its cells."""

    clusters: Clusters
    likelihoods: Sequence[GroupLikelihood]
    members: Sequence[Array | slice]
    """[fit group]: its cells."""
    start: Array
    """[cell]: its start cell."""
    sizes: Array
    """[stratum]: the number of clusters, over all pieces."""
    width: int
    """The number of parameters."""
    start_count: int
    """The number of start cells, over all pieces."""

    def scores(self, index: Array | slice) -> Matrix:
        """[cell, parameter]"""
        if len(self.likelihoods) == 1:
            return self.likelihoods[0].scores(index)
        wanted = np.arange(len(self.start))[index] if isinstance(index, slice) else index
        parts, rows = [], []
        for likelihood, members in zip(self.likelihoods, self.members, strict=True):
            assert not isinstance(members, slice)
            place = np.searchsorted(members, wanted)
            rows.append(np.flatnonzero(np.append(members, -1)[place] == wanted))
            parts.append(scipy.sparse.csr_array(likelihood.scores(place[rows[-1]])))
        return scipy.sparse.block_diag(parts, format="csr")[np.argsort(np.concatenate(rows))]

    def _times_scores(self, weights: Matrix) -> Matrix:
        """`weights @ scores`, computing only the scores that are needed, a block at a time."""
        product = None
        for part in blocks(max(weights.nnz, 1), 2 * self._rows):
            edges = (weights.indptr - part.start).clip(0, len(weights.data[part]))
            layout = (weights.data[part], np.arange(edges[-1]), edges)
            some = scipy.sparse.csr_array(layout, shape=(weights.shape[0], edges[-1]))
            piece = some @ self.scores(weights.indices[part])
            product = piece if product is None else product + piece
        return product

    @property
    def _rows(self) -> int:
        return max(2048, _ENTRIES // max(self.width, 1))

    def _blocks(self, rows: int) -> Iterator[_Block]:
        clusters = self.clusters
        for run, weights in clusters.weight_blocks(len(self.start), rows):
            stratum = clusters.stratum[run]
            size = np.ones(len(stratum)) if clusters.size is None else clusters.size[run]
            factor = size * (self.sizes / (self.sizes - 1))[stratum]
            yield _Block(weights, factor, indicator(stratum, len(self.sizes), size).T)

    def _score_totals(self) -> Iterator[tuple[_Block, Matrix]]:
        """Each block of clusters, with their total scores [cluster, parameter]."""
        cells = len(self.start)
        if cells * self.width <= 8 * _ENTRIES and cells < len(self.clusters.cell):
            scores = self.scores(slice(None))  # few cells, each met many times
            return ((b, b.weights @ scores) for b in self._blocks(4 * self._rows))
        return ((b, self._times_scores(b.weights)) for b in self._blocks(self._rows))

    def score_sums(self) -> ScoreSums:
        square = np.zeros((self.width, self.width))
        by_stratum = np.zeros((len(self.sizes), self.width))
        for block, totals in self._score_totals():
            square += dense(totals.T @ block.scaled(totals))
            by_stratum += dense(block.strata @ totals)
        return ScoreSums(square, by_stratum)

    def start_sums(self, values: Matrix) -> StartSums:
        by_cell = values.tocsr()[self.start]
        by_stratum = scipy.sparse.csr_array((len(self.sizes), values.shape[1]))
        reach = scipy.sparse.csr_array(by_cell.shape)
        # Each block costs a pass over all cells, so where those are many the blocks are few.
        for block in self._blocks(max(_ENTRIES, len(self.start) // 3)):
            totals = block.weights @ by_cell
            by_stratum += block.strata @ totals
            reach += block.weights.T @ block.scaled(totals)
        cross = dense(self._times_scores(reach.T.tocsr()))
        return StartSums(indicator(self.start, self.start_count).T @ reach, cross, by_stratum)

    def cell_sums(self, values: Matrix) -> tuple[StartSums, Matrix]:
        """`start_sums` for values [cell, total]; and each cluster's totals, scaled for products."""
        width, in_start = values.shape[1], indicator(self.start, self.start_count)
        by_stratum, cross = np.zeros((len(self.sizes), width)), np.zeros((width, self.width))
        reach, scaled = scipy.sparse.csr_array((self.start_count, width)), []
        for block in self._blocks(_ENTRIES):
            totals = (block.weights @ values).tocsr()
            scaled.append(scipy.sparse.diags_array(np.sqrt(block.factor)) @ totals)
            by_stratum += dense(block.strata @ totals)
            among = np.flatnonzero(np.diff(totals.indptr))
            if len(among):
                weights, counted = block.weights[among], block.scaled(totals).tocsr()[among]
                cross += dense(counted.T @ self._times_scores(weights))
                reach += (weights @ in_start).T @ counted
        return StartSums(reach, cross, by_stratum), scipy.sparse.vstack(scaled, format="csr")

    def normal_draws(self, values: Matrix, rng: np.random.Generator, count: int) -> Array:
        """Each cluster's totals, centred in its stratum, times a normal multiplier of its own."""
        by_cell = values.tocsr()[self.start]
        draws = np.zeros((values.shape[1] + self.width, count))
        by_stratum = np.zeros((len(self.sizes), len(draws)))
        multiplier_sums = np.zeros((len(self.sizes), count))
        for block, scores in self._score_totals():
            totals = np.hstack([dense(block.weights @ by_cell), dense(scores)])
            by_stratum += block.strata @ totals
            member = (block.strata > 0).tocsc()
            for some in blocks(len(totals), 4 * _ENTRIES // count):
                factor = block.factor[some, None]
                multipliers = rng.standard_normal((len(factor), count)) * np.sqrt(factor)
                draws += totals[some].T @ multipliers
                multiplier_sums += member[:, some] @ multipliers
        return np.asarray(draws - (by_stratum.T / self.sizes) @ multiplier_sums)


@dataclass(frozen=True)
class IndependentTransitions:
    """Under cov="model", the count in each start cell is Poisson, and independent of the scores."""

    count: Array
    """[start cell]"""
    width: int

    def start_sums(self, values: Matrix) -> StartSums:
        reach, totals = scipy.sparse.diags_array(self.count) @ values, values.shape[1]
        return StartSums(reach, np.zeros((totals, self.width)), np.empty((0, totals)))

    def normal_draws(self, values: Matrix, rng: np.random.Generator, count: int) -> Array:
        loadings = (scipy.sparse.diags_array(np.sqrt(self.count)) @ values).tocsr()
        draws = np.zeros((values.shape[1] + self.width, count))
        for some in blocks(len(self.count), 4 * _ENTRIES // count):
            normal = rng.standard_normal((some.stop - some.start, count))
            draws[: values.shape[1]] += loadings[some].T @ normal
        return draws


def centring(by_stratum: Matrix, sizes: Array) -> Array:
    """[total, stratum]: `C` such that centring within strata takes `C C'` off a sum of products.

    With totals `t`, their sum `T` and G clusters, sum of (t - T/G)(t - T/G)' = sum of t t' - T T'/G,
    and the factor G / (G - 1) turns the last term into T T' / (G - 1).
    """
    return np.asarray(dense(by_stratum).T / np.sqrt(sizes - 1))


# The sampling error of totals over people, whom more covariates tell apart than the start cells.
#
# `values` is [cell of the people, total]: what a unit of weight in each cell adds to each total.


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
