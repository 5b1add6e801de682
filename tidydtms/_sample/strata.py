"""The sampling design over all pieces of the data: strata and their numbers of clusters."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from tidydtms._core.arrays import Array
from tidydtms._core.codes import recode, tally
from tidydtms._core.errors import DtmsError, listing, warn
from tidydtms._core.labels import in_order, text
from tidydtms._sample.sample import Clusters, Sample

_FEW = 10


def count_clusters(sample: Sample) -> Counter[str]:
    sizes = tally(sample.clusters.stratum, len(sample.strata), sample.clusters.size)
    return +Counter({text(label): int(n) for label, n in zip(sample.strata, sizes, strict=True)})


def group_of_clusters(clusters: Clusters, part: Array) -> Array | None:
    """Each cluster's `by` group, given each cell's; None if some cluster spans groups."""
    of_transition = part[clusters.cell]
    if clusters.bounds is None:
        return of_transition
    first = of_transition[clusters.bounds[:-1]]
    return first if (np.repeat(first, np.diff(clusters.bounds)) == of_transition).all() else None


def number_strata(sample: Sample, labels: list[str]) -> Sample:
    """Replace a piece's own stratum codes by positions in the common labels."""
    number = {label: i for i, label in enumerate(labels)}
    stratum = recode(sample.clusters.stratum, [number.get(text(s), -1) for s in sample.strata])
    return replace(sample, clusters=replace(sample.clusters, stratum=stratum))


def stratum_sizes(pieces: list[Counter[str]]) -> dict[str, int]:
    total = sum(pieces, Counter())
    return {label: total[label] for label in in_order(total)}


def check_sizes(sizes: dict[str, int], column: Hashable) -> None:
    lonely = [label for label, size in sizes.items() if size < 2]
    if lonely and column is not None:
        raise DtmsError(
            f"Stratum {listing(lonely)} of {column!r} has only one cluster, so its variance cannot "
            "be estimated. Merge it with a similar stratum."
        )
    if lonely:
        raise DtmsError(
            f"Clustered errors need at least two clusters, but group {listing(lonely)} has one "
            "subject or cluster. Add data, or pass cov='model'."
        )
    if sum(sizes.values()) - len(sizes) < _FEW:
        warn(
            f"The standard errors rest on only {sum(sizes.values())} clusters and are likely too "
            "small. Use a finer `cluster`, or cov='model'."
        )
