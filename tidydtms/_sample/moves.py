"""Which moves can happen in one step."""

from __future__ import annotations

from typing import Any

import numpy as np

from tidydtms._core.arrays import Array
from tidydtms._core.codes import tally
from tidydtms._core.errors import DtmsError, listing
from tidydtms._core.labels import States, as_list
from tidydtms._core.shards import Shards
from tidydtms._sample.cells import DESTINATION, STEPS, Cells


def read_forbidden(forbid: Any, states: States) -> Array:
    """[origin, destination]"""
    forbidden = np.zeros((len(states.living), len(states.labels)), dtype=bool)
    for move in as_list(forbid):
        ends = as_list(move)
        if len(ends) != 2:
            raise DtmsError(
                f"`forbid` takes a list of (origin, destination) pairs, not {forbid!r}."
            )
        origin, destination = (states.index(end, "forbid") for end in ends)
        if origin < len(states.living):
            forbidden[origin, destination] = True
    return forbidden


def _count_moves(cells: Cells, states: States) -> Array:
    """[one step or several, origin, destination or unknown]"""
    shape = (2, len(states.living), len(states.labels) + 1)
    key = ((cells[STEPS] > 1).astype(np.int16) * shape[1] + cells["origin"]) * shape[2]
    return tally(key + cells[DESTINATION], np.prod(shape).item(), cells.count).reshape(shape)


def allowed_moves(cells: Shards[Cells], states: States, forbidden: Array, where: str) -> Array:
    """[origin, destination]: the moves seen across any gap, less those that are forbidden."""
    single, several = np.sum(cells.collect(_count_moves, states), axis=0)
    clash = np.argwhere(forbidden & (single[:, :-1] > 0))
    if len(clash):
        found = (f"{states.move_text(a, b)} ({single[a, b]:,.0f} times)" for a, b in clash)
        raise DtmsError(
            f"`forbid` names moves that the data holds as single steps{where}: {', '.join(found)}. "
            "Correct the data, or take them out of `forbid`."
        )
    allowed: Array = (single + several)[:, :-1] > 0
    unseen_path = np.flatnonzero(several.sum(axis=1) + single[:, -1])
    allowed[unseen_path, unseen_path] = True  # whoever is not watched may have stayed
    allowed &= ~forbidden
    stuck = np.flatnonzero(~allowed.any(axis=1))
    if len(stuck):
        raise DtmsError(
            f"No usable transition starts in {listing(states.living[i] for i in stuck)}{where}, so "
            "nothing is known of life there. Name it in `absorbing`, merge it with another state, "
            "or see audit() for what was left out."
        )
    return allowed
