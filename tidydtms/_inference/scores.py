"""Sums over clusters: the meat of the sandwich, and its counterpart for initial shares."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import scipy

from tidydtms._core.arrays import Array, Matrix, blocks, dense
from tidydtms._models.protocols import GroupLikelihood
from tidydtms._sample.sample import Clusters

_ENTRIES = 1 << 19


class Sums(NamedTuple):
    """Sums over clusters, of their scores `s` or of some other totals `t` of theirs.

    In products, each cluster counts G / (G - 1), for the G clusters of its stratum.
    """

    square: Matrix
    """The sum of `t t'`."""
    cross: Matrix
    """The sum of `t s'`."""
    by_stratum: Matrix
    """[stratum, total]: the plain sum of `t`."""


class StartSums(Protocol):
    def start_sums(self, values: Matrix) -> Sums:
        """For the totals of `values` [start cell, column] over each cluster's transitions."""


def indicator(number: Array, size: int, values: Array | None = None) -> Matrix:
    """[row, number]: 1, or the row's value, at each row's number."""
    data = np.ones(len(number)) if values is None else values
    return scipy.sparse.csr_array((data, number, np.arange(len(number) + 1)), (len(number), size))


def weight_blocks(clusters: Clusters, cells: int, rows: int) -> Iterator[tuple[slice, Matrix]]:
    """Runs of whole clusters of about `rows` transitions, each as weights [cluster, cell]."""
    bounds, first = clusters.bounds, 0
    while first < len(clusters.stratum):
        if bounds is None:
            last = min(first + rows, len(clusters.stratum))
            edges = np.arange(first, last + 1)
        else:
            last = max(int(np.searchsorted(bounds, bounds[first] + rows, "right")) - 1, first + 1)
            edges = bounds[first : last + 1]
        own = slice(edges[0], edges[-1])
        data = np.ones(edges[-1] - edges[0]) if clusters.weight is None else clusters.weight[own]
        if bounds is not None and clusters.copies is not None:
            data = data * clusters.copies[own]
        layout = (data, clusters.cell[own].astype(np.int32), (edges - edges[0]).astype(np.int32))
        yield slice(first, last), scipy.sparse.csr_array(layout, shape=(last - first, cells))
        first = last


@dataclass(frozen=True)
class ClusterScores:
    """A piece of the sample, with the fitted parts bound to its cells."""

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

    def scores(self, index: Array | slice) -> Matrix:
        """[cell, parameter]"""
        if len(self.likelihoods) == 1:
            return self.likelihoods[0].scores(index)
        wanted = np.arange(len(self.start))[index] if isinstance(index, slice) else index
        parts, rows = [], []
        for likelihoods, members in zip(self.likelihoods, self.members, strict=True):
            assert not isinstance(members, slice)
            place = np.searchsorted(members, wanted)
            rows.append(np.flatnonzero(np.append(members, -1)[place] == wanted))
            parts.append(scipy.sparse.csr_array(likelihoods.scores(place[rows[-1]])))
        return scipy.sparse.block_diag(parts, format="csr")[np.argsort(np.concatenate(rows))]

    def _times_scores(self, weights: Matrix) -> Matrix:
        """`weights @ scores`, computing only the scores that are needed, a block at a time."""
        product = None
        for part in blocks(max(weights.nnz, 1), 2 * self._rows):
            edges = (weights.indptr - part.start).clip(0, len(weights.data[part]))
            layout = (weights.data[part], np.arange(edges[-1]), edges)
            own = scipy.sparse.csr_array(layout, shape=(weights.shape[0], edges[-1]))
            piece = own @ self.scores(weights.indices[part])
            product = piece if product is None else product + piece
        return product

    @property
    def _rows(self) -> int:
        return max(2048, _ENTRIES // max(self.width, 1))

    def _totals(self, rows: int) -> Iterator[tuple[Matrix, Matrix, Matrix]]:
        """Cluster weights; the factor of each in products; and the matrix that sums by stratum."""
        clusters = self.clusters
        for own, weights in weight_blocks(clusters, len(self.start), rows):
            stratum = clusters.stratum[own]
            size = np.ones(len(stratum)) if clusters.size is None else clusters.size[own]
            factor = scipy.sparse.diags_array(size * (self.sizes / (self.sizes - 1))[stratum])
            yield weights, factor, indicator(stratum, len(self.sizes), size).T

    def score_sums(self) -> Sums:
        few = len(self.start) * self.width <= 8 * _ENTRIES and len(self.start) < len(
            self.clusters.cell
        )
        scores = self.scores(slice(None)) if few else None
        square = np.zeros((self.width, self.width))
        by_stratum = np.zeros((len(self.sizes), self.width))
        for weights, factor, adder in self._totals(self._rows * (4 if few else 1)):
            totals = self._times_scores(weights) if scores is None else weights @ scores
            square += dense(totals.T @ (factor @ totals))
            by_stratum += dense(adder @ totals)
        return Sums(square, square, by_stratum)

    def start_sums(self, values: Matrix) -> Sums:
        count = values.shape[1]
        by_cell = values.tocsr()[self.start]
        square, by_stratum, reach = (
            scipy.sparse.csr_array((n, count)) for n in (count, len(self.sizes), len(self.start))
        )
        # Each block costs a pass over all cells, so where those are many the blocks are few.
        for weights, factor, adder in self._totals(max(_ENTRIES, len(self.start) // 3)):
            totals = weights @ by_cell
            square += totals.T @ (factor @ totals)
            by_stratum += adder @ totals
            reach += weights.T @ (factor @ totals)
        return Sums(square, dense(self._times_scores(reach.T.tocsr())), by_stratum)


@dataclass(frozen=True)
class ReducedScores:
    """The sums for every start cell, which stand in for clusters that stay with Dask's workers."""

    sums: Sums

    def start_sums(self, values: Matrix) -> Sums:
        square, cross, by_stratum = self.sums
        return Sums(values.T @ square @ values, values.T @ cross, by_stratum @ values)


def add_sums(pieces: Sequence[Sums]) -> Sums:
    return Sums(*(sum(values[1:], values[0]) for values in zip(*pieces, strict=True)))


def centre(product: Matrix, left: Matrix, right: Matrix, sizes: Array) -> Array:
    """A sum of products, as if each cluster's totals had been centred within its stratum."""
    correction = left.T @ (scipy.sparse.diags_array(1 / (sizes - 1)) @ right)
    return np.asarray(dense(product) - dense(correction))
