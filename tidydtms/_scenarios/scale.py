"""`Chain.scale`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from tidydtms._chain.data import ChainData
from tidydtms._core.ages import locate
from tidydtms._core.arrays import Array
from tidydtms._core.errors import DataWarning, DtmsError, GridWarning, finite_number, listing, warn
from tidydtms._core.labels import age_text, as_list, range_text
from tidydtms._scenarios.tilting import tilted


def scale(chain: ChainData, moves: Any, ages: Any) -> ChainData:
    by_move, chosen = _read_factors(chain, moves), _read_ages(chain, ages)
    factors = np.where(chosen[:, None, None], by_move, 1.0)
    if any((group.probabilities * factors).sum(axis=-1).min() == 0 for group in chain.groups):
        raise DtmsError(
            "A factor of 0 would leave some state with no move at all, as nobody stays in it at that "
            "age. Narrow `ages`, or use a factor above 0."
        )
    possible = np.any([group.probabilities[chosen].any(axis=0) for group in chain.groups], axis=0)
    idle = [chain.states.move_text(*move) for move in np.argwhere((by_move != 1) & ~possible)]
    if idle:
        warn(
            DataWarning,
            f"{listing(idle)} has probability 0 at these ages, so scaling it changes nothing.",
        )
    certain = np.any(
        [(g.probabilities == 1) & (factors != 1) for g in chain.groups if g.supplied is None],
        axis=0,
    )
    if certain.any():
        interval, *move = np.argwhere(certain)[0]
        warn(
            GridWarning,
            f"{chain.states.move_text(*move)} is certain at age {age_text(chain.edges[interval])}, as in a "
            "life table's open interval, so it has no odds and scaling changes nothing there. End `ages` "
            "before it, or change the table itself.",
        )
    chain.warn_of_indirect_moves()
    scaled = replace(chain, groups=tuple(tilted(chain, group, factors) for group in chain.groups))
    scaled.warn_of_survivors()
    return scaled


def _read_factors(chain: ChainData, moves: Any) -> Array:
    """[origin, destination]"""
    states = chain.states
    if not isinstance(moves, Mapping) or any(len(as_list(move)) != 2 for move in moves):
        example = {(states.labels[0], states.labels[-1]): 0.8}
        raise DtmsError(f"scale() takes a factor for each move, such as {example}, not {moves!r}.")
    factors = np.ones((len(states.living), len(states.labels)))
    for (origin, destination), factor in moves.items():
        move = states.living_index(origin, "scale"), states.index(destination, "scale")
        if move[0] == move[1]:
            raise DtmsError(
                f"Odds are taken against staying, so {states.move_text(*move)} has none. Scale the "
                "moves out of that state."
            )
        factors[move] = finite_number("factor", factor)
    if factors.min() < 0:
        raise DtmsError(
            f"A factor multiplies odds, so it cannot be {factors.min():g}. For a fifth less, use 0.8."
        )
    return factors


def _read_ages(chain: ChainData, ages: Any) -> Array:
    """[interval]: whether it is within them."""
    edges = chain.edges
    limits = [-np.inf, np.inf] if ages is None else as_list(ages)
    if len(limits) != 2:
        raise DtmsError(f"`ages` is a range (from, to), `to` excluded, not {ages!r}.")
    low, high = (age if age in (-np.inf, np.inf) else finite_number("ages", age) for age in limits)
    first, last = locate(edges, np.clip([low, high], edges[0], edges[-1]))
    if first < 0 or last < 0 or first >= last:
        raise DtmsError(
            f"`ages` must rise from one age of the grid to another, but is {ages!r}. The grid is "
            f"{range_text(edges[0], edges[-1])}: {listing(map(age_text, edges), 3)}."
        )
    if chain.close == "open" and last == len(edges) - 1 and np.isfinite(high):
        warn(
            GridWarning,
            f"An open chain repeats its last interval, so the factors hold beyond {age_text(high)} too. "
            "Raise `exit_age`, or end `ages` with inf to confirm.",
        )
    intervals = np.arange(len(edges) - 1)
    return np.asarray((intervals >= first) & (intervals < last))
