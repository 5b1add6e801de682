"""How the sample is divided: the `by` groups that are fitted apart, and the design's strata."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from tidydtms._core.arrays import Array
from tidydtms._core.codes import recode, tally
from tidydtms._core.errors import (
    DtmsError,
    InferenceWarning,
    agreeing,
    check_limit,
    counted,
    listing,
    warn,
)
from tidydtms._core.labels import group_text, in_order, text
from tidydtms._core.shards import Shards
from tidydtms._sample.cells import Cells, join, merge
from tidydtms._sample.covariates import Covariate
from tidydtms._sample.sample import Sample


@dataclass(frozen=True)
class FitGroups:
    """Without `by` there is one group, of everyone."""

    by: tuple[str, ...]
    keys: Array
    """[group, variable], as cells hold the values."""
    values: list[dict[str, Any]]
    """[group]: the same, as the user has them."""

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def labels(self) -> list[str]:
        return [group_text(values) for values in self.values]

    def members(self, cells: Cells, group: int) -> Array | slice:
        if not self.by:
            return slice(None)
        key = zip(self.by, self.keys[group], strict=True)
        return np.flatnonzero(np.logical_and.reduce([cells[name] == v for name, v in key]))

    def select(self, cells: Cells, group: int) -> Cells:
        return cells.take(self.members(cells, group))

    def as_strata(self, sample: Sample) -> Sample | None:
        """The sample with its groups for strata, if no cluster spans groups."""
        of_cell = np.zeros(len(sample.cells), np.int16)
        for group in range(len(self)):
            of_cell[self.members(sample.cells, group)] = group
        clusters = sample.clusters
        if (np.diff(clusters.bounds) == 0).any():  # a cluster of weight 0 belongs to no one group
            return None
        of_transition = of_cell[clusters.cell]
        of_cluster = of_transition[clusters.bounds[:-1]]
        if (clusters.of_transitions(of_cluster) != of_transition).any():
            return None
        clusters = replace(clusters, stratum=of_cluster)
        return replace(sample, clusters=clusters, strata=pd.Index(self.labels))


def find_groups(
    cells: Shards[Cells], by: Sequence[str], covariates: Mapping[str, Covariate]
) -> FitGroups:
    keys = np.empty((1, 0))
    if by:
        margin = merge(cells.collect(Cells.margin, by))
        check_limit("groups", len(margin), "Name fewer or coarser columns in `by`.")
        keys = np.unique(np.column_stack([margin[name] for name in by]).astype(float), axis=0)
    values = [{n: covariates[n].level(v) for n, v in zip(by, key, strict=True)} for key in keys]
    return FitGroups(tuple(by), keys, values)


# The sampling design over all pieces of the data: strata and their numbers of clusters.


_FEW = 10
_LOWEST, _HIGHEST = "<lowest>", "<highest>"


def _count_clusters(sample: Sample) -> Counter[str]:
    sizes = tally(sample.clusters.stratum, len(sample.strata), sample.clusters.size)
    return +Counter({text(label): int(n) for label, n in zip(sample.strata, sizes, strict=True)})


def _number_strata(sample: Sample, labels: list[str]) -> Sample:
    """Replace a piece's own stratum codes by positions in the common labels."""
    number = {label: i for i, label in enumerate(labels)}
    stratum = recode(sample.clusters.stratum, [number.get(text(s), -1) for s in sample.strata])
    return replace(sample, clusters=replace(sample.clusters, stratum=stratum))


def settle_strata(
    samples: Shards[Sample], groups: FitGroups, named: bool
) -> tuple[Shards[Sample], dict[str, int]]:
    """The samples with their strata numbered alike, and the number of clusters in each stratum."""
    if groups.by and not named:
        # Groups that share no cluster are separate samples, each with its own G / (G - 1).
        apart = samples.map(groups.as_strata)
        if all(apart.collect(lambda sample: sample is not None)):
            samples = cast("Shards[Sample]", apart)
    counts = sum(samples.collect(_count_clusters), Counter[str]())
    sizes = {label: counts[label] for label in in_order(counts)}
    return samples.map(_number_strata, list(sizes)), sizes


def check_sizes(sizes: Mapping[str, int], column: Hashable, named_clusters: bool) -> None:
    lonely = [label for label, size in sizes.items() if size < 2]
    have = agreeing(lonely, "has", "each have")
    if lonely and column is not None:
        raise DtmsError(
            f"{agreeing(lonely, 'Stratum', 'Strata')} {listing(lonely)} of {column!r} {have} only "
            "one cluster, so the variance between clusters cannot be estimated there. Merge such a "
            "stratum with a similar one."
        )
    if lonely:
        way_out = "Add data, or pass cov='model'."
        if named_clusters:
            way_out = "Merge such a group with another, or check `cluster`."
        raise DtmsError(
            f"Clustered errors need at least two clusters, but {agreeing(lonely, 'group', 'groups')} "
            f"{listing(lonely)} {have} one subject or cluster. {way_out}"
        )
    df = sum(sizes.values()) - len(sizes)
    if df < _FEW:
        warn(
            InferenceWarning,
            f"The standard errors rest on only {sum(sizes.values())} clusters, with "
            f"{counted(df, 'degree')} of freedom. Intervals and tests allow for that, but the "
            "errors are themselves uncertain, and joint tests are weak. Check that `cluster` names "
            "the units that were sampled, and keep them: finer ones would give errors that are too "
            "small. Test few things at once.",
        )


def _cluster_range(sample: Sample, names: list[str]) -> Cells:
    """By these columns, the lowest and highest number of a cluster with any weight there."""
    margin, of_cell = sample.cells.regroup(names)
    clusters = sample.clusters
    number, row = clusters.of_transitions(np.arange(len(clusters))), of_cell[clusters.cell]
    lowest, highest = np.full(len(margin), len(clusters)), np.full(len(margin), -1)
    np.minimum.at(lowest, row, number)
    if clusters.size is not None:  # identical clusters are still several
        number = number + (clusters.of_transitions(clusters.size) > 1)
    np.maximum.at(highest, row, number)
    return replace(margin, columns=margin.columns | {_LOWEST: lowest, _HIGHEST: highest})


def within_one_cluster(
    samples: Shards[Sample], sets: Sequence[Sequence[str]]
) -> list[dict[str, float]]:
    """The values of each set of variables that a single cluster holds all transitions of.

    That cluster's scores for their parameters add up to 0, and with them the sandwich.
    """
    names = list(dict.fromkeys(name for variables in sets for name in variables))
    if not names:
        return []
    pieces = samples.collect(_cluster_range, names)
    ranges = join(pieces)
    offset = np.repeat(np.arange(len(pieces)) << 40, [len(piece) for piece in pieces])
    found = []
    for variables in sets:
        margin, row = ranges.regroup(variables)
        lowest, highest = np.full(len(margin), 1 << 62), np.full(len(margin), -1)
        np.minimum.at(lowest, row, ranges[_LOWEST] + offset)
        np.maximum.at(highest, row, ranges[_HIGHEST] + offset)
        found += [
            {n: float(margin[n][i]) for n in variables} for i in np.flatnonzero(lowest == highest)
        ]
    return found
