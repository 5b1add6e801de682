"""Replicates: new weights for the same cells, and a warm start from the estimate."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from tidydtms._core.arrays import Array, Matrix, blocks, indicator, ratio
from tidydtms._core.codes import tally
from tidydtms._core.errors import DtmsError, progress
from tidydtms._core.uncertainty import Block, Uncertainty
from tidydtms._inference.delta import DeltaErrors
from tidydtms._inference.scores import ClusterScores, people_draws
from tidydtms._models.protocols import GroupFit, Refits, parameter_rows
from tidydtms._sample.clusters import Clusters
from tidydtms._sample.starts import People, Starts

_ENTRIES = 1 << 21


@dataclass(frozen=True)
class Resampler:
    """Draws of units within strata. They are kept as a seed, and drawn again when needed."""

    weights: Matrix
    """[cell, unit], with the units in order of stratum."""
    stratum: Array
    size: Array | None
    """[unit]: how many identical units it stands for."""
    fewer: int
    """1 for the Rao-Wu draw of G - 1 units out of G, 0 for the plain one."""
    seed: int
    replicates: int

    def draws(self) -> Iterator[Array]:
        """[unit, replicate]: the factor on each unit's weight, some replicates at a time."""
        rng = np.random.default_rng(self.seed)
        units = len(self.stratum)
        sizes = tally(self.stratum, int(self.stratum[-1]) + 1, self.size).astype(np.int64)
        edges = np.searchsorted(self.stratum, np.arange(len(sizes) + 1))
        rescale = (sizes / (sizes - self.fewer))[self.stratum, None]
        for part in blocks(self.replicates, min(100, _ENTRIES // max(self.weights.shape))):
            count = part.stop - part.start
            if self.size is None:
                stratum = np.repeat(np.arange(len(sizes)), sizes - self.fewer)
                drawn = (rng.random((count, len(stratum))) * sizes[stratum]).astype(np.int64)
                drawn = (drawn + edges[stratum]) * count + np.arange(count)[:, None]
                times = np.bincount(drawn.ravel(), minlength=units * count).reshape(units, count)
            else:
                times = np.vstack(
                    [
                        rng.multinomial(n - self.fewer, self.size[a:b] / n, count).T
                        for n, a, b in zip(sizes, edges[:-1], edges[1:], strict=True)
                    ]
                )
            yield times * rescale


def make_resampler(
    cluster_scores: ClusterScores, method: str, seed: int, replicates: int
) -> Resampler:
    clusters, cells = cluster_scores.clusters, len(cluster_scores.start)
    if method == "multinomial":
        cell, size = clusters.cell, clusters.count
        if clusters.weight is None:  # equal transitions need not be told apart
            cell, size = np.arange(cells), tally(cell, cells, size)
        bounds, stratum = np.arange(len(cell) + 1), np.zeros(len(cell), np.int8)
        clusters = Clusters(cell, clusters.weight, None, bounds, stratum, size)
    elif cluster_scores.sizes.min() < 2:
        raise DtmsError("The block bootstrap needs two clusters or more. Use method='multinomial'.")
    order = np.argsort(clusters.stratum, kind="stable")
    [(_, weights)] = clusters.weight_blocks(cells, len(clusters.cell))
    size = None if clusters.size is None else clusters.size[order]
    fewer = int(method == "block")
    return Resampler(
        weights[order].T.tocsr(), clusters.stratum[order], size, fewer, seed, replicates
    )


@dataclass(frozen=True)
class ResampledErrors:
    parameters: Uncertainty
    resampler: Resampler
    succeeded: Array
    starts: Starts
    start: Array
    """[cell]: its start cell."""
    refitted = True

    def uncertainty(self, selections: Sequence[Array]) -> Uncertainty:
        if not selections:
            return self.parameters
        by_cell = indicator(self.start, len(self.starts.cells)) @ self.starts.by_state(selections)
        return _with_shares(self.parameters, self.starts, selections, self._redrawn(by_cell))

    def totals(self, people: People, values: Matrix) -> Uncertainty:
        by_cell = values[self.start] if people.start is None else values
        return _with_totals(self.parameters, people, values, self._redrawn(by_cell))

    def _redrawn(self, by_cell: Matrix) -> Array:
        by_unit = by_cell.T @ self.resampler.weights
        return np.hstack([by_unit @ draw for draw in self.resampler.draws()])[:, self.succeeded]


@dataclass(frozen=True)
class ReplicateErrors:
    """From a survey's own replicate weights."""

    parameters: Uncertainty
    starts: Starts
    weights: Array
    """[start cell, replicate]"""
    of_people: Array
    """[cell of the people, replicate]"""
    refitted = True

    def uncertainty(self, selections: Sequence[Array]) -> Uncertainty:
        if not selections:
            return self.parameters
        totals = self.starts.by_state(selections).T @ self.weights
        return _with_shares(self.parameters, self.starts, selections, totals)

    def totals(self, people: People, values: Matrix) -> Uncertainty:
        return _with_totals(self.parameters, people, values, values.T @ self.of_people)


def _with_totals(
    parameters: Uncertainty, people: People, values: Matrix, totals: Array
) -> Uncertainty:
    shifts = totals - (values.T @ people.cells.weight)[:, None]
    return parameters.with_values(np.vstack([parameters.values, shifts]))


def _with_shares(
    parameters: Uncertainty, starts: Starts, selections: Sequence[Array], totals: Array
) -> Uncertainty:
    """Add the initial shares that each replicate's `totals` [selection x state, replicate] give."""
    totals = totals.reshape(len(selections), starts.living, -1)
    observed = np.array([starts.initial_shares(selection) for selection in selections])
    shifts = ratio(totals, totals.sum(axis=1, keepdims=True)) - observed[..., None]
    return parameters.with_values(np.vstack([parameters.values, *shifts]))


def refit(cluster_scores: ClusterScores, batches: Iterable[Array], count: int, what: str) -> Refits:
    """Fit all groups again with each of `count` sets of weights, which come as [cell, replicate]."""
    shifts, separated = [], []
    at_once = max(1, 100_000 // len(cluster_scores.start))
    groups = list(zip(cluster_scores.likelihoods, cluster_scores.members, strict=True))
    with progress(what, "refit", count) as bar:
        for weights in batches:
            for some in blocks(weights.shape[1], at_once):
                refits = [
                    likelihood.refit(weights[members, some]) for likelihood, members in groups
                ]
                shifts.append(np.vstack([one.parameter_errors for one in refits]))
                separated.append(np.any([one.separated for one in refits], axis=0))
                bar.update(some.stop - some.start)
    return Refits(np.hstack(shifts), np.concatenate(separated))


# Replicates drawn from the estimates' asymptotic distribution.


@dataclass(frozen=True)
class NormalErrors:
    """The draws are kept as a seed, and are the same whichever initial shares are asked for."""

    delta: DeltaErrors
    fits: Sequence[GroupFit]
    seed: int
    block: Block
    refitted = False

    def uncertainty(self, selections: Sequence[Array]) -> Uncertainty:
        if not selections:
            return self._drawn(None, None)
        starts = self.delta.starts
        joint = self._drawn(People(starts.cells, None), starts.influence(selections))
        parameters, errors = np.split(joint.values, [len(self.delta.parameters.values)])
        errors = errors.reshape(len(selections), starts.living, -1)
        # On the log scale, shares stay positive.
        shares = np.array([starts.initial_shares(selection) for selection in selections])[..., None]
        drawn = shares * np.exp(errors / np.where(shares > 0, shares, 1))
        shifts = drawn / drawn.sum(axis=1, keepdims=True) - shares
        return joint.with_values(np.vstack([parameters, *shifts]))

    def totals(self, people: People, values: Matrix) -> Uncertainty:
        return self._drawn(people, values)

    def _drawn(self, people: People | None, values: Matrix) -> Uncertainty:
        delta, count = self.delta, self.block.width
        rng, loadings = np.random.default_rng(self.seed), delta.parameters.values
        z = rng.standard_normal((loadings.shape[1], count))
        z[len(z) - 1 - sum(fit.unidentified.shape[1] for fit in self.fits) :] = 0  # held fixed
        rows = zip(self.fits, parameter_rows(self.fits), strict=True)
        shifts = [fit.draw(loadings[some] @ z) for fit, some in rows]
        if people is not None:
            regression = delta.totals(people, values).values[len(loadings) :, : len(z)]
            draws = people_draws(delta.variability, people, values, rng, count)
            totals, scores = np.split(draws, [len(regression)])
            # The joint draw's residual from the regression on its own scores is independent of `z`.
            shifts.append(regression @ z + (totals - regression @ delta.standardise @ scores))
        return Uncertainty(np.vstack(shifts), (self.block,), replicated=True)
