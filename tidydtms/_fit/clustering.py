"""From fitted parts and the sample's clusters to a model's errors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
import scipy

from tidydtms._core.arrays import Array
from tidydtms._core.errors import LIMITS
from tidydtms._core.labels import as_list
from tidydtms._core.shards import Local, Shards
from tidydtms._fit.fit import Ages, FitOptions
from tidydtms._inference.delta import DeltaErrors, Sandwich
from tidydtms._inference.scores import ClusterScores, ReducedScores, Sums, add_sums
from tidydtms._models.protocols import GroupFit, GroupLikelihood
from tidydtms._panel.audit import Audit
from tidydtms._sample.cells import Cells, join
from tidydtms._sample.covariates import Covariate
from tidydtms._sample.sample import Sample
from tidydtms._sample.starts import Starts
from tidydtms._sample.strata import (
    check_sizes,
    count_clusters,
    group_of_clusters,
    number_strata,
    stratum_sizes,
)


@dataclass(frozen=True)
class FitGroups:
    """The `by` groups that are fitted apart."""

    by: tuple[str, ...]
    keys: Array
    """[fit group, variable]"""
    labels: list[str]

    def members(self, cells: Cells, group_fit: int) -> Array | slice:
        if not self.by:
            return slice(None)
        matches = [
            cells[name] == value for name, value in zip(self.by, self.keys[group_fit], strict=True)
        ]
        return np.flatnonzero(np.logical_and.reduce(matches))

    def select(self, cells: Cells, group_fit: int) -> Cells:
        return cells.take(self.members(cells, group_fit))

    def as_strata(self, sample: Sample) -> Sample | None:
        """The sample with its groups for strata, if no cluster spans groups."""
        group_fit = np.zeros(len(sample.cells), np.int16)
        for number in range(len(self.keys)):
            group_fit[self.members(sample.cells, number)] = number
        stratum = group_of_clusters(sample.clusters, group_fit)
        if stratum is None:
            return None
        clusters = replace(sample.clusters, stratum=stratum)
        return replace(sample, clusters=clusters, strata=pd.Index(self.labels))


class Clustered(NamedTuple):
    errors: DeltaErrors
    cluster_scores: ClusterScores | None
    description: str


def cluster_errors(
    samples: Shards[Sample],
    groups: FitGroups,
    group_fits: Sequence[GroupFit],
    likelihoods: Sequence[GroupLikelihood] | None,
    options: FitOptions,
    covariates: Mapping[str, Covariate],
    audit: Audit,
    ages: Ages,
) -> Clustered:
    if groups.by and options.strata is None:
        # Groups that share no cluster are separate samples, each with its own G / (G - 1).
        apart = samples.map(groups.as_strata)
        if all(apart.collect(lambda sample: sample is not None)):
            samples = cast("Shards[Sample]", apart)
    counts = stratum_sizes(samples.collect(count_clusters))
    if options.cov == "cluster":
        check_sizes(counts, options.strata)
    samples = samples.map(number_strata, list(counts))
    sizes = np.array(list(counts.values()), dtype=float)
    names = ["origin", "age", *(name for name, c in covariates.items() if c.narrows)]
    living, step = len(audit.states.living), audit.spacing.step

    cluster_scores = sandwich = None
    if isinstance(samples, Local):
        cells, start = samples.piece.cells.regroup(names)
        starts = Starts(cells, living, step, ages.slack)
        cluster_scores = _cluster_scores(
            samples.piece, groups, group_fits, likelihoods, start, sizes
        )
        if options.cov == "cluster":
            sandwich = Sandwich(cluster_scores, cluster_scores.score_sums(), sizes)
    else:
        ragged = max(samples.collect(lambda sample: len(sample.start_ages))) > LIMITS["intervals"]
        edges = _edges(options, ages, step) if ragged else None
        cells = join(samples.collect(_start_cells, names, edges)).margin(names)
        starts = Starts(cells, living, step, ages.slack, edges)
        if options.cov == "cluster":
            sums = samples.collect(_reduce, groups, group_fits, starts, sizes)
            scores, by_start = (add_sums(kind) for kind in zip(*sums, strict=True))
            sandwich = Sandwich(ReducedScores(by_start), scores, sizes)
    description = _describe(options, sizes)
    return Clustered(DeltaErrors(group_fits, starts, sandwich), cluster_scores, description)


def _describe(options: FitOptions, sizes: Array) -> str:
    if options.cov == "model":
        return "inverse information"
    named = "" if options.cluster is None else f" of {options.cluster}"
    strata = "" if options.strata is None else f" in {len(sizes):,} strata of {options.strata}"
    return f"sandwich, {sizes.sum():,.0f} clusters{named}{strata}"


def _cluster_scores(
    sample: Sample,
    groups: FitGroups,
    group_fits: Sequence[GroupFit],
    likelihoods: Sequence[GroupLikelihood] | None,
    start: Array,
    sizes: Array,
) -> ClusterScores:
    members = [groups.members(sample.cells, number) for number in range(len(group_fits))]
    if likelihoods is None:
        likelihoods = [
            group_fit.bind(sample.cells.take(own))
            for group_fit, own in zip(group_fits, members, strict=True)
        ]
    return ClusterScores(
        sample.clusters,
        likelihoods,
        members,
        start,
        sizes,
        sum(len(p.unidentified) for p in group_fits),
    )


def _edges(options: FitOptions, ages: Ages, step: float) -> Array:
    """Limits of age classes that serve the windows which the fit's own defaults can ask for."""
    first = options.grid.get("base_age")
    first = ages.base if first is None else first
    steps = np.arange(np.floor((ages.youngest - first) / step), (ages.oldest - first) / step + 2)
    return np.union1d(first + steps * step, as_list(options.grid.get("initial_ages")))


def _classed(cells: Cells, edges: Array | None) -> Cells:
    if edges is None:
        return cells
    age = edges[np.searchsorted(edges, cells["age"] + 1e-9, side="right") - 1]
    return replace(cells, columns={**cells.columns, "age": age})


def _start_cells(sample: Sample, names: list[str], edges: Array | None) -> Cells:
    return _classed(sample.cells, edges).margin(names)


def _reduce(
    sample: Sample, groups: FitGroups, group_fits: Sequence[GroupFit], starts: Starts, sizes: Array
) -> tuple[Sums, Sums]:
    """One piece's sums of scores, and of the weights in every start cell."""
    names, count = list(starts.cells.columns), len(starts.cells)
    own = _classed(sample.cells, starts.edges)
    number = join([starts.cells, own]).regroup(names)[1]
    start = np.argsort(number[:count])[number[count:]]
    cluster_scores = _cluster_scores(sample, groups, group_fits, None, start, sizes)
    return cluster_scores.score_sums(), cluster_scores.start_sums(scipy.sparse.eye_array(count))
