"""The steps of a fit that depend on where its data lives. `_dask/route.py` has the other route."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import NamedTuple

from tidydtms._core.ages import Lattice
from tidydtms._core.arrays import Array
from tidydtms._core.shards import Shards, only
from tidydtms._inference.delta import Sandwich
from tidydtms._inference.scores import ClusterScores
from tidydtms._models.protocols import GroupFit, GroupLikelihood
from tidydtms._sample.cells import Cells
from tidydtms._sample.groups import FitGroups
from tidydtms._sample.sample import Sample
from tidydtms._sample.starts import Starts


@dataclass(frozen=True)
class Fitted:
    """What the errors are computed from, beside the sample."""

    groups: FitGroups
    fits: Sequence[GroupFit]
    sizes: Array
    """[stratum]: the number of clusters."""
    clustered: bool
    start_keys: list[str]
    """The columns that tell start cells apart."""
    lattice: Lattice
    """The fit's default grid."""
    initial_ages: list[float]
    """Its default window for initial shares, if it has one."""

    @property
    def living(self) -> int:
        return len(self.fits[0].allowed)

    def cluster_scores(
        self, sample: Sample, likelihoods: Sequence[GroupLikelihood], start: Array, starts: Starts
    ) -> ClusterScores:
        members = [self.groups.members(sample.cells, group) for group in range(len(self.groups))]
        width = sum(len(fit.theta) for fit in self.fits)
        return ClusterScores(
            sample.clusters, likelihoods, members, start, self.sizes, width, len(starts.cells)
        )


class Retained(NamedTuple):
    """What a model keeps of its data."""

    starts: Starts
    sandwich: Sandwich | None
    likelihoods: Sequence[GroupLikelihood] | None
    cluster_scores: ClusterScores | None
    cells: Cells | None = None


class Route:
    """For a pandas frame: there is one piece, and the model keeps its cells and clusters."""

    def cells(self, samples: Shards[Sample]) -> Shards[Cells]:
        """The cells on which the likelihood is maximised."""
        return samples.map(attrgetter("cells"))

    def retain(
        self,
        samples: Shards[Sample],
        likelihoods: Sequence[Shards[GroupLikelihood]],
        fitted: Fitted,
    ) -> Retained:
        sample, kept = only(samples), [only(likelihood) for likelihood in likelihoods]
        cells, start = sample.cells.regroup(fitted.start_keys)
        starts = Starts(cells, fitted.living, fitted.lattice)
        scores = fitted.cluster_scores(sample, kept, start, starts)
        sandwich = Sandwich(scores, scores.score_sums(), fitted.sizes) if fitted.clustered else None
        return Retained(starts, sandwich, kept, scores, sample.cells)
