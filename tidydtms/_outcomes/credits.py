"""What each move earns: the one form that all additive rewards take, and the standard ones."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Literal, NamedTuple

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


class _Selection(NamedTuple):
    """Which parts of an interval earn."""

    staying: bool = False
    """All of one without a move."""
    leaving: bool = False
    """The part before a move, credited to its origin."""
    entering: bool = False
    """The part after a move, credited to its destination."""


_SELECTIONS = {
    "n": _Selection(entering=True),
    "x": _Selection(leaving=True),
    "u": _Selection(staying=True),
    "t": _Selection(staying=True, leaving=True, entering=True),
    "f": _Selection(staying=True, leaving=True, entering=True),
}


class _Value(NamedTuple):
    """What a part earns: 1 or an age, perhaps times its length."""

    age: Literal["move", "middle"] | None = None
    timed: bool = False

    @property
    def of_move(self) -> bool:
        """Whether it belongs to the move as a whole, so that both parts earn the same."""
        return not self.timed and self.age != "middle"


_VALUES = {
    "cnt": _Value(),
    "tbt": _Value(timed=True),
    "atr": _Value("move"),
    "amp": _Value("middle"),
    "att": _Value("middle", timed=True),
}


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
        value = _VALUES[self.value]
        leave = self._amount(context, 0, context.timing)
        enter = self._amount(context, context.timing, 1)
        if self.detail is not None:
            earnings = self._detailed(context, leave, enter)
        elif self.selection == "f" and value.of_move:
            earnings = [self._to_every_state(context, leave)]
        else:
            earnings = self._by_part(context, leave, enter)
        at_start = to_origin(context)[:, 0] if self.first_episode else None
        return Credit(earnings, at_start, rising=value.age is not None)

    def _by_part(self, context: OutcomeContext, leave: Array, enter: Array) -> list[Earning]:
        parts, same, earnings = _SELECTIONS[self.selection], context.pools.same, []
        sign = self._signed(-1 if self.selection + self.value == "xcnt" else 1)
        if parts.staying or parts.leaving:
            stay = self._amount(context, 0, 1) * parts.staying
            amount = np.where(same, stay, leave * parts.leaving)
            earnings.append(Earning((amount,), to_origin(context, sign)))
        if parts.entering:
            earnings.append(Earning((enter * ~same,), to_destination(context, sign)))
        return earnings

    def _to_every_state(self, context: OutcomeContext, amount: Array) -> Earning:
        pools = context.pools
        with_total = np.append(np.ones(pools.living), pools.living)
        return Earning((amount,), np.tile(self._signed(1) * with_total, (len(pools.same), 1, 1)))

    def _amount(self, context: OutcomeContext, since: Array | float, until: Array | float) -> Array:
        """The value of the part of each interval between two fractions of it."""
        age, length = context.span.ages[:, None, None], context.span.lengths[:, None, None]
        value = _VALUES[self.value]
        amount: Array | float = 1.0
        if value.age == "move":
            amount = context.move_ages
        elif value.age == "middle":
            amount = age + length * (since + until) / 2
        if value.timed:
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
