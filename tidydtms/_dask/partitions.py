"""Dask partitions as `Shards`. Importing this module needs Dask."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import dask
import distributed
import pandas as pd
from dask.sizeof import sizeof
from tqdm import tqdm

from tidydtms._core.errors import DtmsError, listing
from tidydtms._core.shards import Shards
from tidydtms._fit.plan import FitPlan
from tidydtms._formula.steps import Steps
from tidydtms._models.bridge import Bridge
from tidydtms._models.likelihood import CellLikelihood
from tidydtms._models.one_step import OneStep
from tidydtms._models.prior import Prior
from tidydtms._sample.cells import Cells
from tidydtms._sample.clusters import Clusters
from tidydtms._sample.sample import Sample

_dask: Any = dask
_sizeof: Any = sizeof
_distributed: Any = distributed

# Workers move to disk only what they know the size of.
for _kind in (Bridge, Cells, Clusters, CellLikelihood, OneStep, Prior, Sample, Steps):
    _sizeof.register(_kind, lambda piece: sum(map(sizeof, vars(piece).values())))


class _Call:
    """A function with its arguments, which Dask would otherwise take apart and rebuild."""

    def __init__(self, function: Callable[..., Any], args: tuple[Any, ...]) -> None:
        self.function, self.args = function, args

    def __call__(self, piece: Any) -> Any:
        return self.function(piece, *self.args)


@dataclass(frozen=True)
class Partitions:
    pieces: list[Any]
    """Delayed objects. Steps that are not kept are redone, which takes less than storing them."""

    def map(self, function: Callable[..., Any], *args: Any) -> Partitions:
        call = _dask.delayed(_Call(function, args), name=f"dtms-{uuid.uuid4().hex}", pure=False)
        return Partitions([call(piece) for piece in self.pieces])

    def keep(self) -> Partitions:
        return Partitions(list(_dask.persist(*self.pieces)))

    def collect(self, function: Callable[..., Any], *args: Any) -> list[Any]:
        tasks = self.map(function, *args).pieces
        try:
            client = _distributed.default_client()
        except ValueError:
            return list(_dask.compute(*tasks))
        futures = client.compute(tasks)
        finished = _distributed.as_completed(futures)
        for _ in tqdm(finished, "pass over the data", len(futures), unit="partition", delay=2):
            pass
        return list(client.gather(futures))


def partition_by_cluster(frame: Any, plan: FitPlan) -> Shards[pd.DataFrame]:
    """Shuffle so that each cluster, and with it each subject, lies within one partition."""
    if any(name not in frame.columns for name in plan.names):
        frame = frame.reset_index()
    frame, subject, cluster = frame[plan.names], plan.columns.id, plan.roles.cluster
    if subject is not None and cluster is not None:
        _check_nested(frame, subject, cluster)
    key = subject if cluster is None else cluster
    if key is not None:
        frame = frame.shuffle(on=[key], ignore_index=True)
    return Partitions(frame.to_delayed()).keep()


def _check_nested(frame: Any, subject: Hashable, cluster: Hashable) -> None:
    memberships = frame[[subject, cluster]].dropna(subset=[subject]).drop_duplicates()
    pieces = Partitions(memberships.shuffle(on=[subject]).to_delayed())
    found = pieces.collect(lambda rows: rows[subject][rows[subject].duplicated()].head().tolist())
    split = [one for some in found for one in some]
    if split:
        raise DtmsError(
            f"On Dask, a `cluster` that changes or is missing within a subject is not supported, and "
            f"{cluster!r} does ({subject} {listing(split)}). Give all rows of a subject one cluster."
        )
