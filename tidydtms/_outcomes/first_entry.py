"""The lifetime risk of entering a state, and the mean age at doing so for the first time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tidydtms._chain.batches import ChainBatch
from tidydtms._core.arrays import Array, ratio
from tidydtms._core.errors import DtmsError
from tidydtms._core.labels import as_list
from tidydtms._outcomes.context import OutcomeContext
from tidydtms._outcomes.recursions import accumulate, with_total


@dataclass(frozen=True)
class Targets:
    entered: Array
    """[outcome, state]: the states that make up each outcome, less those to avoid."""
    outside: Array
    """[outcome, living state]: where a life may start, and pass, before it enters."""

    @property
    def defined(self) -> Array:
        """[initial state and total, outcome]: which results exist."""
        outside = self.outside & self.entered.any(axis=1, keepdims=True)
        return np.vstack([outside.T, outside.any(axis=1)])


def read_targets(context: OutcomeContext, avoid: Any) -> Targets:
    pools = context.pools
    avoided = np.zeros(len(pools.outcome), dtype=bool)
    for label in as_list(avoid):
        avoided |= pools.members(label, "avoid")
    member = pools.member.T
    targets = Targets(member & ~avoided, (~member & ~avoided)[:, : len(pools.states.living)])
    if not targets.defined.any():
        raise DtmsError("No state is left to start in or to enter. Check `avoid` and `pool`.")
    return targets


def outside_shares(initial_shares: Array, outside: Array) -> Array:
    """Initial shares among those who start outside the target."""
    return ratio(initial_shares * outside, (initial_shares * outside).sum(axis=-1, keepdims=True))


def entry_sums(chains: ChainBatch, context: OutcomeContext, targets: Targets) -> list[Array]:
    """For each outcome, [batch, window, initial state, 2]: the risk, and the risk times the age."""
    ages, sums = context.move_ages, []
    for entered, outside in zip(targets.entered, targets.outside, strict=True):
        entering = chains.probabilities[..., entered]
        earned = np.stack([entering.sum(axis=-1), (entering * ages[..., entered]).sum(axis=-1)], -1)
        sums.append(accumulate(chains.surviving * outside, earned, context.span))
    return sums


def first_entries(sums: Sequence[Array], shares: Array, targets: Targets) -> tuple[Array, Array]:
    """The risk and the mean age, each [batch, window, initial state and total, outcome]."""
    results = [
        with_total(of_outcome, outside_shares(shares, outside))
        for of_outcome, outside in zip(sums, targets.outside, strict=True)
    ]
    risk, age = np.moveaxis(np.stack(results, axis=-2), -1, 0)
    return risk, ratio(age, risk)
