"""An oracle: every possible life of a small chain, with each reward counted from its definition.

It shares no code and no idea with the package's recursions.
"""

import functools
import itertools
from collections import defaultdict
from typing import NamedTuple

import numpy as np
import pandas as pd

import tidydtms
from tests.helpers import long_table, warns

LIVING, STATES = ["a", "b", "c"], ["a", "b", "c", "cancer death", "other death"]
EDGES = [60, 61, 63.5, 64.5, 68]
INITIAL = {"a": 0.6, "b": 0.3, "c": 0.1}
CHANCES = np.random.default_rng(7).dirichlet([4, 3, 2, 1, 1], (4, 3))
TIMING = pd.DataFrame(
    [("a", "b", 61, 0.2), ("b", "a", 60, 0.9), ("c", "other death", 63.5, 0.3), ("b", "c", 61, 0)],
    columns=["origin", "destination", "age", "fraction"],
)


class Move(NamedTuple):
    origin: str
    destination: str
    start: float
    at: float
    end: float


def chain(close="exit", **options):
    table = long_table(CHANCES, EDGES[:-1], STATES)
    return tidydtms.from_probabilities(
        table, initial=INITIAL, exit_age=EDGES[-1], close=close, **options
    )


def closed_chain():
    """Return the chain closed at its last age, expecting the warning that this cuts lives short."""
    with warns("GridWarning.*would still be alive at 68"):
        return chain("exit")


def fraction(timing, origin, destination, age):
    if isinstance(timing, tuple):
        listed = {row[:3]: row[3] for row in timing}
        return listed.get((origin, destination, age), 0.5)
    return {"mid": 0.5, "start": 0, "end": 1}.get(timing, timing)


def lives(state, age=EDGES[0], timing="mid", close="exit"):
    """Each life from that state and age, as (probability, moves)."""
    if isinstance(timing, pd.DataFrame):
        timing = tuple(map(tuple, timing.to_numpy()))  # hashable, so that lives are listed once
    return _listed(state, age, timing, close)


@functools.cache
def _listed(state, age, timing, close):
    if state not in LIVING or age == EDGES[-1]:
        return [(1.0, [])]
    interval = EDGES.index(age)
    end, chances = EDGES[interval + 1], CHANCES[interval, STATES.index(state)]
    if close == "exit" and end == EDGES[-1]:
        chances = np.append(np.zeros(3), chances[3:] / chances[3:].sum())
    found = []
    for following, chance in zip(STATES, chances, strict=True):
        at = age + fraction(timing, state, following, age) * (end - age)
        move = Move(state, following, age, at, end)
        if chance:
            found += [
                (chance * p, [move, *rest]) for p, rest in _listed(following, end, timing, close)
            ]
    return found


def shares_at(age):
    """The states of the cohort's survivors."""
    alive = dict.fromkeys(LIVING, 0.0)
    for state, share in INITIAL.items():
        for chance, moves in lives(state):
            for move in moves:
                alive[move.origin] += share * chance * (move.start == age)
    return {state: mass / sum(alive.values()) for state, mass in alive.items()}


def amount(value, move, since, until):
    middle, time = (since + until) / 2, until - since
    return {"cnt": 1, "atr": move.at, "tbt": time, "amp": middle, "att": middle * time}[value]


def standard(selection, value, move, state):
    """What a move gives to a state, with the signs left positive."""
    leaves, enters = move.origin == state, move.destination == state
    if selection == "f" and value in ("cnt", "atr"):
        return amount(value, move, move.start, move.end)
    if leaves and enters:
        return amount(value, move, move.start, move.end) * (selection in "utf")
    if leaves:
        return amount(value, move, move.start, move.at) * (selection in "xtf")
    return amount(value, move, move.at, move.end) * (enters and selection in "ntf")


def pooled(moves, pool):
    names = {member: name for name, members in (pool or {}).items() for member in members}
    return [
        move._replace(
            origin=names.get(move.origin, move.origin),
            destination=names.get(move.destination, move.destination),
        )
        for move in moves
    ]


def law(score, initial, start=EDGES[0], timing="mid", close="exit", pool=None, only=LIVING):
    """The distribution {value: probability} of `score(moves)`; None values are left out."""
    weights = {initial: 1}
    if initial == "total":
        weights = {state: share for state, share in shares_at(start).items() if state in only}
    found = defaultdict(float)
    for state, weight in weights.items():
        for chance, moves in lives(state, start, timing, close):
            if (value := score(pooled(moves, pool))) is not None:
                found[round(value, 11)] += chance * weight / sum(weights.values())
    return dict(sorted(found.items()))


def mean(law):
    return sum(itertools.starmap(lambda value, chance: value * chance, law.items()))


def central(law, order):
    centre = mean(law)
    return sum(chance * (value - centre) ** order for value, chance in law.items())
