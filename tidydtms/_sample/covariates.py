"""What is known of each covariate over all transitions: its levels, shares and mean."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Collection, Hashable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from tidydtms._core.arrays import Array, normalise
from tidydtms._core.codes import recode
from tidydtms._core.errors import LIMITS, DataWarning, DtmsError, finite_number, warn
from tidydtms._core.labels import (
    common_order,
    fold,
    in_order,
    is_number,
    merge_spellings,
    position,
    text,
)
from tidydtms._core.shards import Shards
from tidydtms._sample.cells import Cells, merge
from tidydtms._sample.sample import Sample

_CASTS: dict[str, Any] = {"boolean": bool, "integer": int}
"""How a number in the cells becomes the user's value again, for each kind of covariate."""
_MOST_CELLS = 100_000
"""With more cells than this, we do not check whether a covariate is a function of age."""


@dataclass(frozen=True)
class Covariate:
    """One covariate, over the starts of all transitions that are used."""

    name: str
    kind: str
    """One of category, boolean, integer, number and continuous (a number with many values)."""
    categorical: bool
    """Whether a chain that does not set it holds it at its shares, as opposed to its mean."""
    levels: tuple[Any, ...]
    """The user's own values, in order. None are kept for a number that has very many."""
    stored: Array
    """Each level as the cells hold it: a category's code, or the number itself."""
    shares: Array
    """Each level's share of the weight."""
    mean: float
    """The weighted mean, or NaN for a category."""
    follows_age: bool
    """Whether age alone determines it."""
    changes: Array
    """How often it changes within subjects; see `count_changes`."""

    @property
    def narrows(self) -> bool:
        """Whether the covariate divides the sample: it is categorical, or has just two values.

        A chain that sets such a covariate takes its initial shares from the transitions that have
        that value.
        """
        return self.categorical or len(self.levels) == 2

    def store(self, value: Any) -> float:
        """Return a user's value as the cells would hold it."""
        if not self.categorical:
            return finite_number(self.name, float(value) if isinstance(value, bool) else value)
        if self.kind == "boolean" and value in (0, 1):
            return float(value)
        return float(self.stored[position(f"level of {self.name!r}:", value, self.levels)])

    def level(self, stored: float) -> Any:
        """Return the user's value for one that the cells hold."""
        if self.kind == "category":
            return self.levels[int(stored)]
        return _CASTS.get(self.kind, float)(stored) if float(stored).is_integer() else stored


class _Summary(NamedTuple):
    """One covariate in one piece of the data."""

    kind: str
    margin: Cells | None
    """The cells by this covariate alone, or None if its levels are not wanted."""
    labels: list[Any]
    """What the piece's codes stand for, if it is a category."""
    ranked: bool
    """Whether the user chose the order of the labels."""
    weight: float
    total: float
    """The weighted sum of its values."""
    follows_age: bool
    changes: Array


def _summarise(sample: Sample, name: str, in_full: bool) -> _Summary:
    """Summarise a covariate in one piece. A continuous one keeps its levels only if `in_full`."""
    cells, kind = sample.cells, sample.kinds[name]
    margin, follows_age = None, False
    if in_full or kind != "continuous":
        if len(cells) <= _MOST_CELLS:
            cells = cells.margin([name, "age"])
            ages = len(np.unique(cells["age"]))
            # One value at each age says little unless several transitions share an age.
            follows_age = len(cells) == ages and cells.count.sum() > 5 * ages
        margin = cells.margin([name])
        follows_age = follows_age and len(margin) > 1
    coded = sample.labels.get(name)
    labels, ranked = ([], False) if coded is None else (coded.values.tolist(), coded.ranked)
    weight, total = float(cells.weight.sum()), float(cells.weight @ cells[name])
    return _Summary(kind, margin, labels, ranked, weight, total, follows_age, sample.changes[name])


def describe(
    samples: Shards[Sample], name: str, column: Hashable, categorical: bool, in_full: bool
) -> Covariate:
    """Describe a covariate over all pieces of the data.

    `categorical` says that a number is to be a category, as in `C(x)` or `by`. With `in_full`, the
    levels of a number are kept however many they are.
    """
    pieces = [p for p in samples.collect(_summarise, name, in_full or categorical) if p.weight]
    kinds = {piece.kind for piece in pieces}
    follows_age = all(piece.follows_age for piece in pieces)
    changes = np.sum([piece.changes for piece in pieces], axis=0)
    stored: Array
    if kinds == {"category"}:
        levels, shares = _categories(pieces, column)
        numbers = sum(is_number(text(level)) for level in levels)
        if not (categorical or pieces[0].ranked) and numbers > max(2, 0.8 * len(levels)):
            warn(
                DataWarning,
                f"Column {column!r} holds numbers as text, so each of its {len(levels):,} values "
                f"is a category. Convert it with pandas.to_numeric(), or write C({name}) to "
                "confirm.",
            )
        kind, stored, mean = "category", np.arange(len(levels)), np.nan
    elif "category" in kinds:
        raise DtmsError(f"Column {column!r} mixes numbers and text. Give it one dtype.")
    else:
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
    categorical = categorical or kind in ("category", "boolean")
    return Covariate(name, kind, categorical, levels, stored, shares, mean, follows_age, changes)


def _categories(pieces: list[_Summary], column: Hashable) -> tuple[tuple[Any, ...], Array]:
    """Return the levels of a category, with its spellings merged, and their shares."""
    counts: Counter[Any] = Counter()
    weights: defaultdict[str, float] = defaultdict(float)
    for piece in pieces:
        assert piece.margin is not None
        [codes] = piece.margin.columns.values()
        for code, count, weight in zip(codes, piece.margin.count, piece.margin.weight, strict=True):
            label = piece.labels[code]
            counts[label] += count
            weights[fold(label)] += weight
    levels = in_order(merge_spellings(counts, column).values())
    if all(piece.ranked for piece in pieces):
        labels = in_order({label for piece in pieces for label in piece.labels})
        order = common_order([piece.labels for piece in pieces], labels)
        levels.sort(key={label: i for i, label in enumerate(order)}.__getitem__)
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
