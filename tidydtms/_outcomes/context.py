"""The options that outcomes share, read and checked against a chain."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from tidydtms._chain.data import ChainData, Group
from tidydtms._core.arrays import Array
from tidydtms._core.columns import complete_numbers
from tidydtms._core.errors import DataWarning, DtmsError, check_choice, finite_number, warn
from tidydtms._outcomes.lookup import find_rows
from tidydtms._outcomes.pooling import Pools, read_pools
from tidydtms._outcomes.span import Span, read_span

_FRACTIONS = {"mid": 0.5, "start": 0.0, "end": 1.0, "bop": 0.0, "eop": 1.0}


class _Default(str):
    """A default that can be told from the same word typed by the user."""


MID = _Default("mid")
"""Mid-interval, unless the chain brings a timing of its own, as a life table does."""


@dataclass(frozen=True)
class OutcomeOptions:
    timing: Any = MID
    age_ranges: Any = None
    from_age: Any = None
    pool: Any = None
    discount: float = 0


@dataclass(frozen=True)
class OutcomeContext:
    chain: ChainData
    span: Span
    pools: Pools
    timing: Array
    """[interval, origin, destination]: the share of the interval that passes before the move."""
    discount: Array
    """[interval]: the factor for the whole of it."""

    @property
    def move_ages(self) -> Array:
        """[interval, origin, destination]"""
        span = self.span
        return np.asarray(span.ages[:, None, None] + self.timing * span.lengths[:, None, None])

    def warn_of_options(self, options: OutcomeOptions) -> None:
        """Once for a call, whereas a context may be read for each group."""
        if options.discount >= 1:
            warn(
                DataWarning,
                f"`discount` is {options.discount:g}, which is {options.discount:.0%} for each unit of "
                "age. For 3%, pass a rate such as 0.03.",
            )
        closing = [w.start for w in self.span.windows if w.high >= len(self.chain.edges) - 1]
        if closing and max(closing) > 0 and self.chain.close == "exit":
            self.chain.warn_of_survivors(max(closing))

    def check_absorption(self, whole_life: bool = False) -> None:
        """Sums over an endless tail need everyone to be absorbed, or the future discounted.

        `whole_life` asks this of the undiscounted remaining life, whatever the windows are.
        """
        if not (self.chain.close == "open" if whole_life else self.span.endless):
            return
        living = len(self.chain.states.living)
        for group in self.chain.groups:
            lasting = np.abs(np.linalg.eigvals(group.probabilities[-1, :, :living])).max()
            if lasting * (1 if whole_life else self.discount[-1]) > 1 - 1e-9:
                raise DtmsError(
                    f"With close='open' the last interval repeats for ever, but in group {group.label!r} "
                    "absorption is not certain there, so the sums are infinite. Use close='stop', or "
                    "finite `age_ranges`."
                )


def read_context(chain: ChainData, group: Group, options: OutcomeOptions) -> OutcomeContext:
    span = read_span(chain, options.age_ranges, options.from_age)
    pools = read_pools(options.pool, chain.states)
    rate = finite_number("discount", options.discount)
    if rate <= -1:
        raise DtmsError(f"`discount` is a rate per unit of age, such as 0.03, not {rate:g}.")
    if group.last_length is not None:
        last = span.source == len(chain.edges) - 2
        span = replace(span, lengths=np.where(last, group.last_length, span.lengths))
    timing = _read_timing(options.timing, chain, group, pools)
    return OutcomeContext(chain, span, pools, timing[span.source], (1 + rate) ** -span.lengths)


def _read_timing(timing: Any, chain: ChainData, group: Group, pools: Pools) -> Array:
    shape = group.probabilities.shape
    default = np.broadcast_to(0.5, shape) if group.timing is None else group.timing
    if timing is MID:
        return default
    if isinstance(timing, str):
        check_choice("timing", timing, _FRACTIONS)
        return np.broadcast_to(_FRACTIONS[timing], shape)
    framed = isinstance(timing, pd.DataFrame)
    if framed:
        fractions = complete_numbers(timing, "fraction", "`timing`")
    else:
        fractions = np.array([finite_number("timing", timing)])
    wrong = fractions[(fractions < 0) | (fractions > 1)]
    if len(wrong):
        raise DtmsError(f"`timing` is a fraction of the interval, from 0 to 1, not {wrong[0]:g}.")
    if not framed:
        return np.broadcast_to(fractions[0], shape)
    rows = find_rows(timing, ["origin", "destination"], chain, pools, "timing")[:, : shape[1]]
    return np.where(rows >= 0, np.append(fractions, 0)[rows], default)
