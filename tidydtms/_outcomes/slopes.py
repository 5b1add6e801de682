"""The derivatives of the population's rewards in every probability, by one pass each way.

With occupancy `l`, the reward `r` of a move, and `v` that still to come, a sum over life has

    d sum / d p[a, i, j] = l[a, i] (r[a, i, j] + v[a + 1, j])

(Shen, Riffe, Payne and Canudas-Romo 2023). Every reward is a ratio of two such sums: a mean is divided
by the share of the cohort that it is taken over. Here an interval 0 is put before the grid, whose moves
from the first state are the initial shares, so that those need no formula of their own.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tidydtms._chain.batches import ChainBatch
from tidydtms._core.arrays import Array, ratio
from tidydtms._outcomes.context import AgeWindow, OutcomeContext, Span
from tidydtms._outcomes.credits import Additive, Credit, LateCredit, settle, to_origin
from tidydtms._outcomes.names import Wanted
from tidydtms._outcomes.recursions import Targets, endless_sum
from tidydtms._outcomes.values import LifeLost


class Slopes(NamedTuple):
    value: Array
    """[batch, outcome]"""
    slope: Array
    """[batch, 1 + interval, origin, destination, outcome]"""

    def column(self, chosen: slice) -> Slopes:
        return Slopes(self.value[..., chosen], self.slope[..., chosen])

    def over(self, bottom: Slopes) -> Slopes:
        value = ratio(self.value, bottom.value)
        inverse = ratio(np.ones(1), bottom.value)[:, None, None, None]
        return Slopes(value, (self.slope - value[:, None, None, None] * bottom.slope) * inverse)


def side_by_side(parts: Sequence[Slopes]) -> Slopes:
    return Slopes(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)))


class _Passes:
    """`carried` [1 + interval, living destination] is what a move there keeps of all that follows."""

    def __init__(self, probabilities: Array, carried: Array, span: Span, endless: bool) -> None:
        self.probabilities, self.carried = probabilities, carried
        self.living = probabilities.shape[2]
        self.moves = probabilities[..., : self.living] * carried[:, None]
        self.tail, self.endless = 1 + span.finite, endless

    def occupancy(self, entering: Array) -> Array:
        """[batch, source, 1 + interval, origin], of those `entering` there, in the same shape.

        In an endless tail, rewards are linear in the number k of the repeat. So the sums of `l` and of
        `k l` over all repeats, as weights on the first two, stand for the whole of it.
        """
        alive = np.zeros((len(self.moves), *entering.shape[1:]), self.moves.dtype) + entering
        for interval in range(min(self.tail, alive.shape[2] - 1)):
            alive[:, :, interval + 1] += alive[:, :, interval] @ self.moves[:, interval]
        arriving = alive[:, :, self.tail :].sum(axis=2)
        alive[:, :, self.tail :] = 0
        if self.endless:
            moves = self.moves[:, -1]
            visits = np.linalg.inv(np.eye(self.living) - moves)
            alive[:, :, self.tail + 1] = arriving @ visits @ moves @ visits
            alive[:, :, self.tail] = arriving @ visits - alive[:, :, self.tail + 1]
        return alive

    def worth(self, earned: Array) -> Array:
        """[batch, 1 + interval, origin, destination, outcome]: `r + v` for each move."""
        gains = np.einsum("btod,btodk->btok", self.probabilities, earned, optimize=False)
        ahead = np.zeros((len(gains), gains.shape[1] + 1, *gains.shape[2:]), gains.dtype)
        if self.endless:
            ahead[:, self.tail :] = endless_sum(self.moves[:, -1], gains[:, self.tail :], 1)
        for interval in reversed(range(1, self.tail)):
            ahead[:, interval] = (
                gains[:, interval] + self.moves[:, interval] @ ahead[:, interval + 1]
            )
        worth = np.broadcast_to(earned, (len(gains), *earned.shape[1:])).astype(gains.dtype)
        worth[:, :, :, : self.living] += (self.carried[..., None] * ahead[:, 1:])[:, :, None]
        return worth


class RewardSlopes:
    """The `Slopes` of some rewards. Outcomes run over rewards, then windows, then outcome states."""

    def __init__(
        self, context: OutcomeContext, wanted: Sequence[Wanted], targets: Targets | None
    ) -> None:
        self.context, self.wanted, self.targets = context, wanted, targets
        sums = (part for one in wanted for part in (one.top, one.bottom) if part is not None)
        self.credits: dict[Additive, Credit | LateCredit] = {
            part: part._prepare(context) for part in dict.fromkeys(sums)
        }

    def __call__(self, chains: ChainBatch) -> Slopes:
        span, count = self.context.span, chains.probabilities.shape[1]
        chains = span.extend(chains)
        probabilities = _after_birth(chains.probabilities)
        probabilities[:, 0, 0, : chains.initial.shape[1]] = chains.initial
        found = [self._of_window(chains, probabilities, window) for window in span.windows]
        value, slope = side_by_side([window[one.name] for one in self.wanted for window in found])
        slope[:, count] += slope[:, count + 1 :].sum(axis=1)  # the repeats of the last interval
        return Slopes(value, slope[:, : count + 1])

    def _of_window(
        self, chains: ChainBatch, probabilities: Array, window: AgeWindow
    ) -> dict[str, Slopes]:
        found = self._first_entries(probabilities, window) if self.targets else {}
        if self.credits:
            sums, everyone = self._sums(chains, probabilities, window)
            for one in self.wanted:
                if one.top is not None:
                    found[one.name] = sums[one.top].over(
                        sums[one.bottom] if one.bottom else everyone
                    )
        return found

    def _counted(self, window: AgeWindow) -> Array:
        """[interval]"""
        span = self.context.span
        intervals = np.arange(len(span.lengths))
        return (intervals >= window.low) & ((intervals < window.high) | (window.high > span.finite))

    def _pass(
        self,
        probabilities: Array,
        window: AgeWindow,
        earned: Array,
        at_start: Array,
        carried: Array,
        among: Array,
    ) -> tuple[Slopes, Array]:
        """Sums for those in the states `among` at the window's start, then their share; and `l`."""
        span, living = self.context.span, len(among)
        earned = _after_birth(earned * self._counted(window)[:, None, None, None])
        earned = np.concatenate([earned, np.zeros_like(earned[..., :1])], axis=-1)
        opening = np.column_stack([at_start * (window.low == window.start), np.ones(living)])
        earned[:, window.start, :, :living] = opening * among[:, None]
        kept = np.ones((probabilities.shape[1], living))
        kept[window.start], kept[window.start + 1 :] = among, carried[window.start :]
        passes = _Passes(probabilities, kept, span, window.high > span.finite)
        born = np.zeros((1, 1, *kept.shape))
        born[..., 0, 0] = 1
        alive, worth = passes.occupancy(born)[:, 0], passes.worth(earned)
        value = np.einsum("bd,bdk->bk", probabilities[:, 0, 0], worth[:, 0, 0])
        worth *= alive[..., None, None]
        return Slopes(value, worth), alive

    def _sums(
        self, chains: ChainBatch, probabilities: Array, window: AgeWindow
    ) -> tuple[dict[Additive, Slopes], Slopes]:
        context, living = self.context, probabilities.shape[2]
        settled = [settle(credit, chains, 1) for credit in self.credits.values()]
        amounts = np.broadcast_arrays(*(credit.cumulant(1, slice(None)) for credit in settled))
        width = settled[0].outcomes
        openings = [
            np.zeros((living, width)) if c.at_start is None else c.at_start for c in settled
        ]
        earned = np.concatenate(amounts, axis=-1) * np.sqrt(context.discount)[:, None, None, None]
        carried = np.repeat(context.discount[:, None], living, axis=1)
        found, alive = self._pass(
            probabilities, window, earned, np.hstack(openings), carried, np.ones(living)
        )
        sums = {}
        for number, (part, credit) in enumerate(self.credits.items()):
            sums[part] = found.column(slice(number * width, (number + 1) * width))
            if isinstance(credit, LifeLost):
                sums[part].slope[:] += self._through_life_lost(credit, probabilities, alive, window)
        return sums, found.column(slice(-1, None))

    def _through_life_lost(
        self, credit: LifeLost, probabilities: Array, alive: Array, window: AgeWindow
    ) -> Array:
        """The life that a death cuts short has derivatives too: those of a cohort that enters there."""
        context = self.context
        counted = np.append(0, self._counted(window) * np.sqrt(context.discount))
        deaths = alive * (probabilities @ credit.causes) * counted[:, None]
        entering = deaths[:, None] * to_origin(context)[:, 0].T[:, None]
        whole = _Passes(
            probabilities, np.ones(alive.shape[1:]), context.span, context.chain.close == "open"
        )
        life = whole.worth(_after_birth(credit.life.cumulant(1, slice(None))))
        return np.asarray(np.moveaxis(whole.occupancy(entering), 1, -1)[:, :, :, None] * life)

    def _first_entries(self, probabilities: Array, window: AgeWindow) -> dict[str, Slopes]:
        assert self.targets is not None
        ages, risks, means = self.context.move_ages, [], []
        for entered, outside, defined in zip(
            self.targets.entered, self.targets.outside, self.targets.defined[-1], strict=True
        ):
            if defined:
                earned = np.stack([np.ones(ages.shape), ages], axis=-1)[None] * entered[:, None]
                carried, nothing = np.tile(outside, (len(ages), 1)), np.zeros((len(outside), 2))
                found = self._pass(probabilities, window, earned, nothing, carried, outside)[0]
                risk, age, share = (found.column(slice(i, i + 1)) for i in range(3))
                risks.append(risk.over(share))
                means.append(age.over(risk))
        return {"lrsk": side_by_side(risks), "mafn": side_by_side(means)}


def _after_birth(by_interval: Array) -> Array:
    """[batch, interval, ...], with an interval of zeros before the first."""
    return np.concatenate([np.zeros_like(by_interval[:, :1]), by_interval], axis=1)


def against(omit: str, slope: Array, probabilities: Array) -> Array:
    """Slopes [batch, interval, origin, destination, outcome], where `omit` takes up each change.

    Several causes of death take it up in their proportions.
    """
    living = probabilities.shape[2]
    if omit == "stay":
        states = np.arange(living)
        return np.asarray(slope - slope[:, :, states, states][:, :, :, None])
    causes = probabilities[..., living:]
    causes = np.where(causes.sum(axis=-1, keepdims=True).real > 0, causes, 1)
    shares = causes / causes.sum(axis=-1, keepdims=True)
    return np.asarray(
        slope - (shares[..., None] * slope[:, :, :, living:]).sum(axis=3, keepdims=True)
    )
