"""The `by` groups that are fitted apart."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from tidydtms._core.arrays import Array
from tidydtms._core.errors import check_limit
from tidydtms._core.labels import group_text
from tidydtms._core.shards import Shards
from tidydtms._sample.cells import Cells, merge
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
