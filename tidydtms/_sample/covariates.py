"""What is known of each covariate over all transitions: its levels, shares and mean."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tidydtms._core.arrays import Array, normalise
from tidydtms._core.codes import recode
from tidydtms._core.errors import LIMITS, DataWarning, DtmsError, finite_number, warn
from tidydtms._core.labels import fold, in_order, is_number, merge_spellings, position, text
from tidydtms._core.shards import Shards
from tidydtms._sample.cells import Cells, merge
from tidydtms._sample.sample import Sample

_CASTS: dict[str, Any] = {"boolean": bool, "integer": int}


@dataclass(frozen=True)
class Covariate:
    name: str
    kind: str
    """category, boolean, integer, number, or continuous."""
    categorical: bool
    """Whether it is held at its shares, as opposed to its mean."""
    levels: tuple[Any, ...]
    """The user's own values; none are kept for a number that has very many."""
    stored: Array
    """[level]: how cells hold each level."""
    shares: Array
    """[level]"""
    mean: float
    follows_age: bool
    """Whether age alone determines it."""
    changes: Array
    """Within subjects; see `count_changes`."""

    @property
    def narrows(self) -> bool:
        """Whether setting it restricts the transitions behind observed initial shares."""
        return self.categorical or len(self.levels) == 2

    def store(self, value: Any) -> float:
        """A user's value as cells would hold it."""
        if not self.categorical:
            return finite_number(self.name, float(value) if isinstance(value, bool) else value)
        if self.kind == "boolean" and value in (0, 1):
            return float(value)
        return float(self.stored[position(f"level of {self.name!r}:", value, self.levels)])

    def level(self, stored: float) -> Any:
        """The user's value for one that cells hold."""
        if self.kind == "category":
            return self.levels[int(stored)]
        return _CASTS.get(self.kind, float)(stored) if float(stored).is_integer() else stored


@dataclass(frozen=True)
class _Survey:
    """One covariate in one piece of the data."""

    kind: str
    margin: Cells | None
    labels: list[Any]
    ranked: bool
    weight: float
    total: float
    follows_age: bool
    changes: Array


def _survey(sample: Sample, name: str, in_full: bool) -> _Survey:
    cells, kind = sample.cells, sample.kinds[name]
    margin = cells.margin([name]) if in_full or kind != "continuous" else None
    follows_age = False
    if margin is not None and 1 < len(margin) <= len(cells) <= 100_000:
        ages = len(cells.margin(["age"]))
        follows_age = cells.count.sum() > 5 * ages and len(cells.margin(["age", name])) == ages
    coded = sample.labels.get(name)
    labels, ranked = ([], False) if coded is None else (coded.values.tolist(), coded.ranked)
    total = float(cells.weight @ cells[name])
    return _Survey(
        kind,
        margin,
        labels,
        ranked,
        float(cells.weight.sum()),
        total,
        follows_age,
        sample.changes[name],
    )


def describe(
    samples: Shards[Sample], name: str, column: Hashable, categorical: bool, in_full: bool
) -> Covariate:
    """With `in_full`, the levels are kept however many they are."""
    pieces = [p for p in samples.collect(_survey, name, in_full or categorical) if p.weight]
    kinds = {piece.kind for piece in pieces}
    follows_age = all(piece.follows_age for piece in pieces)
    changes = np.sum([piece.changes for piece in pieces], axis=0)
    if kinds == {"category"}:
        levels, shares = _categories(pieces, column)
        numbers = sum(is_number(text(level)) for level in levels)
        if not (categorical or pieces[0].ranked) and numbers > max(2, 0.8 * len(levels)):
            warn(
                DataWarning,
                f"Column {column!r} holds numbers as text, so each of its {len(levels):,} values is a "
                f"category. Convert it with pandas.to_numeric(), or write C({name}) to confirm.",
            )
        stored: Array = np.arange(len(levels))
        return Covariate(
            name, "category", True, levels, stored, shares, np.nan, follows_age, changes
        )
    if "category" in kinds:
        raise DtmsError(f"Column {column!r} mixes numbers and text. Give it one dtype.")
    kind = kinds.pop() if len(kinds) == 1 else "number"
    mean = sum(piece.total for piece in pieces) / sum(piece.weight for piece in pieces)
    stored = shares = np.empty(0)
    margins = [piece.margin for piece in pieces if piece.margin is not None]
    if len(margins) == len(pieces):
        margin = merge(margins)
        if in_full or categorical or len(margin) <= LIMITS["groups"]:
            margin = margin.take(np.argsort(margin[name]))
            stored, shares = margin[name], normalise(margin.weight)
    levels = tuple(stored.astype(_CASTS.get(kind, float)).tolist())
    categorical = categorical or kind == "boolean"
    return Covariate(name, kind, categorical, levels, stored, shares, mean, follows_age, changes)


def _categories(pieces: list[_Survey], column: Hashable) -> tuple[tuple[Any, ...], Array]:
    counts: Counter[Any] = Counter()
    weights: dict[str, float] = {}
    for piece in pieces:
        assert piece.margin is not None
        [codes] = piece.margin.columns.values()
        for code, count, weight in zip(codes, piece.margin.count, piece.margin.weight, strict=True):
            label = piece.labels[code]
            counts[label] += count
            weights[fold(label)] = weights.get(fold(label), 0) + weight
    levels = in_order(merge_spellings(counts, column).values())
    if all(piece.ranked and piece.labels == pieces[0].labels for piece in pieces):
        rank = {label: i for i, label in enumerate(pieces[0].labels)}
        levels.sort(key=rank.__getitem__)
    return tuple(levels), normalise(np.array([weights[fold(level)] for level in levels]))


def harmonise(sample: Sample, covariates: Collection[Covariate]) -> Sample:
    """Replace a piece's own category codes by positions in the common levels."""
    columns = dict(sample.cells.columns)
    for covariate in covariates:
        coded = sample.labels.get(covariate.name)
        if coded is not None:
            code = {fold(level): i for i, level in enumerate(covariate.levels)}
            table = [code.get(fold(label), -1) for label in coded.values]
            columns[covariate.name] = recode(columns[covariate.name], table)
    return replace(sample, cells=replace(sample.cells, columns=columns), labels={})
