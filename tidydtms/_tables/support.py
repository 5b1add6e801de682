"""What values each row of a result can take."""

from __future__ import annotations

import numpy as np

from tidydtms._core.arrays import Array

SUPPORT = np.dtype([("lowest", float), ("highest", float), ("kind", np.int8)])
OTHER, AMOUNT, CHANCE, RATIO, DIFFERENCE = range(5)
"""An amount keeps its sign. A ratio is tested against 1."""


def support(
    rows: int,
    kind: Array | int = OTHER,
    lowest: Array | float = -np.inf,
    highest: Array | float = np.inf,
) -> Array:
    values = np.empty(rows, SUPPORT)
    values["lowest"], values["highest"], values["kind"] = lowest, highest, kind
    return values


def chances(rows: int) -> Array:
    return support(rows, CHANCE, 0, 1)


def signed(sign: Array) -> Array:
    """For amounts that are never negative (1), never positive (-1), or may be either (0)."""
    lowest, highest = np.where(sign > 0, 0, -np.inf), np.where(sign < 0, 0, np.inf)
    return support(len(sign), np.where(sign != 0, AMOUNT, OTHER), lowest, highest)


def _sign(values: Array) -> Array:
    return np.where(values["lowest"] >= 0, 1, np.where(values["highest"] <= 0, -1, 0))


def of_difference(a: Array, b: Array) -> Array:
    return support(len(a), DIFFERENCE, a["lowest"] - b["highest"], a["highest"] - b["lowest"])


def of_ratio(a: Array, b: Array) -> Array:
    values = signed(_sign(a) * _sign(b))
    values["kind"] = RATIO
    return values
