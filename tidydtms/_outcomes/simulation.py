"""Random lives."""

from __future__ import annotations

import numpy as np

from tidydtms._core.arrays import Array
from tidydtms._core.errors import LIMITS, DtmsError


def draw(probabilities: Array, rng: np.random.Generator) -> Array:
    """One column for each row of `probabilities`, with those probabilities."""
    upto = np.cumsum(probabilities, axis=1)
    return np.asarray((rng.random((len(upto), 1)) * upto[:, -1:] >= upto[:, :-1]).sum(axis=1))


def simulate_lives(
    probabilities: Array, initial: Array, count: int, endless: bool, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """The person, the edge of the grid and the state of each observation, sorted by person."""
    people, state = np.arange(count), draw(np.tile(initial, (count, 1)), rng)
    seen = [(people, state)]
    while len(people) and (endless or len(seen) <= len(probabilities)):
        if len(seen) > 100 * LIMITS["intervals"]:
            raise DtmsError("Lives on this open chain are too long to simulate. Use close='stop'.")
        state = draw(probabilities[min(len(seen), len(probabilities)) - 1][state], rng)
        seen.append((people, state))
        alive = state < len(initial)
        people, state = people[alive], state[alive]
    lengths = np.bincount(np.concatenate([people for people, _ in seen]))
    first = np.cumsum(lengths) - lengths
    states = np.empty(lengths.sum(), np.int8)
    for edge, (people, state) in enumerate(seen):
        states[first[people] + edge] = state
    person = np.repeat(np.arange(count), lengths)
    return person, np.arange(len(person)) - first[person], states
