"""The sampling design over all pieces of the data: strata and their numbers of clusters."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import cast

from tidydtms._core.codes import recode, tally
from tidydtms._core.errors import DtmsError, listing, warn
from tidydtms._core.labels import in_order, text
from tidydtms._core.shards import Shards
from tidydtms._sample.groups import FitGroups
from tidydtms._sample.sample import Sample

_FEW = 10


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


def check_sizes(sizes: Mapping[str, int], column: Hashable) -> None:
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
