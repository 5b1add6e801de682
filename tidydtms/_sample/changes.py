"""Covariates that change within subjects. A chain freezes them, which users should be told."""

from __future__ import annotations

import numpy as np

from tidydtms._core.arrays import Array
from tidydtms._core.codes import Coded
from tidydtms._panel.pairs import Pairs

_CALM, _MOVED, _EARLY = range(3)
"""A subject's last two transitions were stays; held a move; or were only one."""


def count_changes(pairs: Pairs, held: Coded | Array, ordered: bool) -> Array:
    """[calm, moved or early; falls, same or rises]: how a value goes from one transition to the next."""
    counts = np.zeros((3, 3))
    if pairs.subject is None:
        return counts
    values = held.codes if isinstance(held, Coded) else held
    follows = pairs.subject[1:] == pairs.subject[:-1]
    changed = follows & (values[1:] != values[:-1])
    if not changed.any():
        return counts
    if ordered and isinstance(held, Coded):
        values = held.values.argsort().argsort().astype(np.int32)[values]
    direction = np.int8(1) + changed - np.int8(2) * (changed & (values[1:] < values[:-1]) & ordered)
    moved = pairs.origin[1:] != pairs.origin[:-1]
    history = (moved | np.append(False, moved[:-1])).astype(np.int8)
    history[~np.append(False, follows[:-1])] = _EARLY
    return np.bincount((3 * history + direction)[follows], minlength=9).reshape(3, 3)


def changes(counts: Array) -> bool:
    return bool(counts[:, ::2].any())


def follows_states(counts: Array) -> bool:
    """Like time in state or the previous state: regular among stays, and upset by moves."""
    usual, totals = counts[_CALM].argmax(), counts.sum(axis=1)
    upset = totals - counts[:, usual]
    calm_rate = (upset[_CALM] + 1) / (totals[_CALM] + 1)
    return bool(upset[_MOVED] >= 10 and upset[_MOVED] / totals[_MOVED] > 10 * calm_rate)
