"""Random lives."""

from __future__ import annotations

import numpy as np

from tidydtms._chain.data import ChainData, Group
from tidydtms._core.arrays import Array
from tidydtms._core.errors import LIMITS, DtmsError


def draw(probabilities: Array, rng: np.random.Generator) -> Array:
    """One column for each row of `probabilities`, with those probabilities."""
    upto = np.cumsum(probabilities, axis=1)
    return np.asarray((rng.random((len(upto), 1)) * upto[:, -1:] >= upto[:, :-1]).sum(axis=1))


def simulate_lives(
    chain: ChainData, group: Group, count: int, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """The person, the edge of the grid and the state of each observation, sorted by person."""
    members, people, living = group.members, np.arange(count), len(group.initial)
    if members is None:
        chains, kind = group.probabilities[None], np.zeros(count, np.intp)
        state = draw(np.tile(group.initial, (count, 1)), rng)
    else:
        drawn = rng.choice(members.initial.size, count, p=members.initial.ravel())
        used, kind = np.unique(drawn // living, return_inverse=True)
        chains, state = members.probabilities(used), drawn % living
    probabilities, endless = chain.closed(chains).swapaxes(0, 1), chain.close == "open"
    seen = [(people, state)]
    while len(people) and (endless or len(seen) <= len(probabilities)):
        if len(seen) > 100 * LIMITS["intervals"]:
            raise DtmsError("Lives on this open chain are too long to simulate. Use close='stop'.")
        state = draw(
            probabilities[min(len(seen), len(probabilities)) - 1][kind[people], state], rng
        )
        seen.append((people, state))
        alive = state < living
        people, state = people[alive], state[alive]
    lengths = np.bincount(np.concatenate([people for people, _ in seen]))
    first = np.cumsum(lengths) - lengths
    states = np.empty(lengths.sum(), np.int8)
    for edge, (people, state) in enumerate(seen):
        states[first[people] + edge] = state
    person = np.repeat(np.arange(count), lengths)
    return person, np.arange(len(person)) - first[person], states
