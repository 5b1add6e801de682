"""Pairs collapsed to cells, with just enough kept of each cluster for standard errors."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from tidydtms._core.arrays import Array
from tidydtms._core.codes import Coded, combine, encode, encode_runs, index_type, tally
from tidydtms._core.columns import get, is_dates, to_numbers
from tidydtms._core.errors import DtmsError
from tidydtms._panel.pairs import Pairs
from tidydtms._panel.reshape import closed_ledger
from tidydtms._sample.cells import DESTINATION, STEPS, Cells

_PROBE = 8192
_NUMERIC = {"integer", "floating", "mixed-integer-float", "decimal"}


@dataclass(frozen=True)
class Roles:
    """The columns that a fit reads beside those of the panel."""

    covariates: dict[str, Hashable]
    weights: Hashable = None
    cluster: Hashable = None
    strata: Hashable = None

    @property
    def names(self) -> list[Hashable]:
        named = [*self.covariates.values(), self.weights, self.cluster, self.strata]
        return [name for name in named if name is not None]


@dataclass(frozen=True)
class Clusters:
    """The transitions in order of cluster."""

    cell: Array
    """[transition]"""
    weight: Array | None
    """[transition]: the sampling weight."""
    copies: Array | None
    """[transition]: the `counts` column."""
    bounds: Array | None
    """[cluster + 1]: where each begins. None if every copy of a transition is its own cluster."""
    stratum: Array
    """[cluster]"""

    @property
    def size(self) -> Array | None:
        """[cluster]: how many identical clusters each stands for, if not 1."""
        return self.copies if self.bounds is None else None


@dataclass(frozen=True)
class Sample:
    cells: Cells
    clusters: Clusters
    kinds: dict[str, str]
    """Each covariate's kind: category, boolean, integer, number, or continuous."""
    labels: dict[str, Coded]
    """What the codes of each category stand for in this piece of the data."""
    strata: pd.Index[Any]
    start_ages: Array
    """The distinct ones, rising."""
    oldest: float
    """The highest age at the end of a transition."""
    ledger: Counter[str]
    missing: Counter[Hashable]
    """Transitions that lack a value, by column."""


def collapse(pairs: Pairs, roles: Roles) -> Sample:
    values = {name: _read_covariate(pairs, column) for name, column in roles.covariates.items()}
    weight = _read_weights(pairs, roles.weights)
    absent = {roles.covariates[name]: _is_missing(held) for name, (_, held) in values.items()}
    if weight is not None:
        absent[roles.weights] = np.isnan(weight)
    missing = Counter({column: pairs.count(lacks) for column, lacks in absent.items()})
    kept: Array | slice = slice(None)
    incomplete = np.logical_or.reduce([np.zeros(len(pairs), bool), *absent.values()])
    dropped = incomplete if weight is None else incomplete | (weight == 0)
    sampled = pairs
    if dropped.any():
        kept = np.flatnonzero(~dropped)
        pairs = pairs.without(incomplete, "incomplete").without(dropped[~incomplete], "weightless")
        weight = None if weight is None else weight[kept]
    keys: dict[str, Coded | Array] = {
        name: held.take(kept) if isinstance(held, Coded) else held[kept]
        for name, (_, held) in values.items()
    }
    kinds = {name: kind for name, (kind, _) in values.items()}
    del values, absent
    labels = {
        name: replace(held, codes=held.codes[:0].copy())
        for name, held in keys.items()
        if kinds[name] == "category" and isinstance(held, Coded)
    }
    cells, cell = _make_cells(pairs, keys, set(labels), weight)
    if roles.strata is None:
        sampled, kept = pairs, slice(None)
    elif not isinstance(kept, slice):  # a cluster with weight 0 is still part of the design
        sampled, kept = sampled.take(~incomplete), np.flatnonzero(~dropped[~incomplete])
    clusters, strata = _make_clusters(sampled, roles, kept, cell, weight)
    start_ages = pairs.ages[tally(pairs.start, len(pairs.ages)) > 0]
    oldest = float(pairs.ages[pairs.end.max()]) if len(pairs) else np.nan
    ledger = closed_ledger(pairs)
    return Sample(cells, clusters, kinds, labels, strata, start_ages, oldest, ledger, +missing)


def _is_missing(held: Coded | Array) -> Array:
    return np.asarray(held.codes < 0 if isinstance(held, Coded) else np.isnan(held))


def _read_covariate(pairs: Pairs, name: Hashable) -> tuple[str, Coded | Array]:
    """The kind of a column and its values at the start of each pair."""
    column = get(pairs.frame, name)
    if column.dtype.kind in "fiu" and len(pairs) > _PROBE:
        probe = column.array[pairs.row[:: len(pairs) // _PROBE]]
        if len(probe.unique()) > len(probe) / 4:  # little would collapse, so coding would not pay
            return "continuous", to_numbers(column, name)[pairs.row]
    coded = encode(column).take(pairs.row)
    if is_dates(coded.values):
        to_numbers(coded.values, name)
    held = "category" if coded.ranked else pd.api.types.infer_dtype(coded.values)
    if held not in (*_NUMERIC, "boolean"):
        return "category", coded
    numbers = Coded(coded.codes, pd.Index(to_numbers(coded.values, name)))
    return held if held in ("boolean", "integer") else "number", numbers


def _read_weights(pairs: Pairs, name: Hashable) -> Array | None:
    if name is None:
        return None
    weight = to_numbers(get(pairs.frame, name).iloc[pairs.row], name)
    if (negative := weight < 0).any():
        raise DtmsError(
            f"Column {name!r} has negative weights, such as {weight[negative][0]:g} "
            f"({pairs.place(pairs.row[negative])}). Recode them as missing or 0."
        )
    return weight


def _make_cells(
    pairs: Pairs, covariates: dict[str, Coded | Array], categories: set[str], weight: Array | None
) -> tuple[Cells, Array]:
    """The cells, and the cell of each pair."""
    states = pd.RangeIndex(len(pairs.states.labels) + 1)
    keys: dict[str, Coded | Array] = {
        "origin": Coded(pairs.origin, states),
        "age": Coded(pairs.start, pd.Index(pairs.ages)),
        **covariates,
        DESTINATION: Coded(pairs.destination, states),
        STEPS: Coded(pairs.steps, pd.RangeIndex(int(pairs.steps.max(initial=1)) + 1)),
    }
    coded = [(key.codes, len(key.values)) for key in keys.values() if isinstance(key, Coded)]
    example: Array | slice
    if len(coded) == len(keys):
        cell, example = combine(coded)
        size = len(example)
    else:
        size = len(pairs)
        cell, example = np.arange(size, dtype=index_type(size)), slice(None)
    columns = {}
    for name, key in keys.items():
        if not isinstance(key, Coded):
            columns[name] = key
        elif name in (*categories, "origin", DESTINATION, STEPS):
            columns[name] = key.codes[example]
        else:
            columns[name] = key.values.to_numpy()[key.codes[example]]
    count = tally(cell, size, pairs.copies)
    if weight is None:
        return Cells(columns, count, count), cell
    total = weight if pairs.copies is None else weight * pairs.copies
    return Cells(columns, tally(cell, size, total), count), cell


def _read_design(pairs: Pairs, name: Hashable, role: str) -> Coded:
    coded = encode_runs(get(pairs.frame, name)).take(pairs.row)
    if (lacks := coded.codes < 0).any():
        raise DtmsError(
            f"The `{role}` column {name!r} has missing values ({pairs.place(pairs.row[lacks])}). "
            "Fill them in, or drop those subjects."
        )
    return coded


def _make_clusters(
    pairs: Pairs, roles: Roles, kept: Array | slice, cell: Array, weight: Array | None
) -> tuple[Clusters, pd.Index[Any]]:
    """Group the transitions. `cell` and `weight` are given for the `kept` ones among `pairs`."""
    strata = Coded(np.zeros(len(pairs), np.int8), pd.Index(["all"]))
    if roles.strata is not None:
        strata = _read_design(pairs, roles.strata, "strata")
        if pairs.subject is not None:
            moved = (np.diff(pairs.subject) == 0) & (np.diff(strata.codes) != 0)
            if moved.any():
                raise DtmsError(
                    f"Column {roles.strata!r} puts a subject in more than one stratum "
                    f"({pairs.place(pairs.row[1:][moved])}). Use the stratum at sampling throughout."
                )
    copies = None if pairs.copies is None else pairs.copies[kept]
    if roles.cluster is not None:
        named = _read_design(pairs, roles.cluster, "cluster")
        unit, first = combine(
            [(strata.codes, len(strata.values)), (named.codes, len(named.values))]
        )
        order = np.argsort(unit[kept], kind="stable")
        bounds = np.searchsorted(unit[kept][order], np.arange(len(first) + 1))
        cell = cell[order]
        weight, copies = (None if a is None else a[order] for a in (weight, copies))
    elif pairs.subject is not None:
        first = np.flatnonzero(
            np.append(True, pairs.subject[1:] != pairs.subject[:-1])[: len(pairs)]
        )
        bounds = np.append(first, len(pairs))
        if not isinstance(kept, slice):
            bounds = np.searchsorted(kept, bounds)
    else:
        return Clusters(cell, weight, copies, None, strata.codes[kept]), strata.values
    return Clusters(cell, weight, copies, bounds, strata.codes[first]), strata.values
