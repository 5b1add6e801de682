"""What each move earns: the one form that all additive rewards take, and the standard ones."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from tidydtms._chain.batches import ChainBatch
from tidydtms._core.arrays import Array
from tidydtms._outcomes.context import OutcomeContext


@dataclass(frozen=True)
class Earning:
    """An amount that a move earns, independent of its other earnings, and who is credited with it."""

    cumulants: tuple[Array, ...]
    """Mean and, if it is random, variance and third central moment.
    Each is [batch or 1, interval, origin, destination]."""
    weights: Array
    """[origin, 1, outcome] or [1, destination, outcome]. The total is the last outcome."""


@dataclass(frozen=True)
class Credit:
    earnings: list[Earning]
    at_start: Array | None = None
    """[initial state, outcome]: earned once, in the age range that begins at the start."""
    rising: bool = False
    """Whether the amounts grow with age, even where the last interval repeats."""

    @property
    def outcomes(self) -> int:
        return int(self.earnings[0].weights.shape[-1])

    def cumulant(self, order: int, interval: int | slice) -> Array:
        """[batch or 1, (interval,) origin, destination, outcome], for order 1, 2 or 3."""
        terms = [
            earning.cumulants[order - 1][:, interval, :, :, None] * earning.weights**order
            for earning in self.earnings
            if len(earning.cumulants) >= order
        ]
        return np.asarray(sum(terms[1:], terms[0]) if terms else 0.0)


class Additive(ABC):
    """A reward that is a sum over the intervals of a life."""

    @abstractmethod
    def _prepare(self, context: OutcomeContext) -> Credit | LateCredit: ...


class LateCredit(ABC):
    """A credit that depends on the probabilities themselves."""

    @abstractmethod
    def given(self, chains: ChainBatch, order: int) -> Credit: ...


def settle(credit: Credit | LateCredit, chains: ChainBatch, order: int) -> Credit:
    return credit.given(chains, order) if isinstance(credit, LateCredit) else credit


def to_origin(context: OutcomeContext, sign: float = 1, total: float | None = None) -> Array:
    """Weights that credit the outcome that is left; by default the total is their sum."""
    return _weights(context, sign, total)[: len(context.chain.states.living), None]


def to_destination(context: OutcomeContext, sign: float = 1, total: float | None = None) -> Array:
    return _weights(context, sign, total)[None]


def _weights(context: OutcomeContext, sign: float, total: float | None) -> Array:
    member = context.pools.member[:, : context.pools.living].astype(float)
    return np.column_stack([sign * member, member.sum(axis=1) * (sign if total is None else total)])


ALL_ABSORBING = -1


@dataclass(frozen=True)
class Standard(Additive):
    """A reward in the grammar of Schneider and Myrskylä (2023)."""

    selection: str
    """n (entries), x (exits), u (unchanged), t (those three), f (every move)."""
    value: str
    """cnt, tbt, atr, amp or att."""
    detail: int | None = None
    """An outcome, or `ALL_ABSORBING`."""
    sign: str = ""
    first_episode: bool = False

    def _prepare(self, context: OutcomeContext) -> Credit:
        same, rising = context.pools.same, self.value in ("atr", "amp", "att")
        leave, enter = (
            self._amount(context, 0, context.timing),
            self._amount(context, context.timing, 1),
        )
        if self.detail is not None:
            return Credit(self._detailed(context, leave, enter), rising=rising)
        sign = self._signed(-1 if (self.selection, self.value) == ("x", "cnt") else 1)
        if self.selection == "f" and self.value in ("cnt", "atr"):
            everyone = np.append(np.ones(context.pools.living), context.pools.living)
            weights = np.tile(sign * everyone, (len(same), 1, 1))
            return Credit([Earning((leave,), weights)], rising=rising)
        earnings = []
        if self.selection != "n":
            stay = self._amount(context, 0, 1) if self.selection != "x" else 0
            amount = np.where(same, stay, leave if self.selection != "u" else 0)
            earnings.append(Earning((amount,), to_origin(context, sign)))
        if self.selection in "ntf":
            earnings.append(Earning((enter * ~same,), to_destination(context, sign)))
        return Credit(earnings, to_origin(context)[:, 0] if self.first_episode else None, rising)

    def _amount(self, context: OutcomeContext, since: Array | float, until: Array | float) -> Array:
        """The value of the part of each interval between two fractions of it."""
        age, length = context.span.ages[:, None, None], context.span.lengths[:, None, None]
        amount: Array | float = 1.0
        if self.value == "atr":
            amount = context.move_ages
        if self.value in ("amp", "att"):
            amount = age + length * (since + until) / 2
        if self.value in ("tbt", "att"):
            amount = amount * length * (until - since)
        return np.broadcast_to(amount, (1, *context.timing.shape))

    def _signed(self, usual: int) -> int:
        return {"": usual, "i": -usual, "p": 1, "n": -1}[self.sign]

    def _detailed(self, context: OutcomeContext, leave: Array, enter: Array) -> list[Earning]:
        """Both ends of the moves into, or out of, one outcome. The total repeats that outcome's end."""
        pools = context.pools
        absorbing = pools.outcome >= pools.living
        chosen = absorbing if self.detail == ALL_ABSORBING else pools.outcome == self.detail
        entries = self.selection == "n"
        moves = ~pools.same & (chosen if entries else chosen[: len(pools.same), None])
        out, into = self._signed(-1 if self.value == "cnt" else 1), self._signed(1)
        if (chosen & absorbing).any():
            return [Earning((leave * moves,), to_origin(context, out, total=into))]
        return [
            Earning((leave * moves,), to_origin(context, out, total=0 if entries else out)),
            Earning((enter * moves,), to_destination(context, into, total=into if entries else 0)),
        ]


TIME = Standard("t", "tbt")
EPISODES = Standard("n", "cnt", first_episode=True)
