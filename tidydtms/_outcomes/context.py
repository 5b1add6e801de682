"""The options that outcomes share, read and checked against a chain."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tidydtms._chain.batches import ChainBatch
from tidydtms._chain.data import ChainData, Group
from tidydtms._core.ages import exact, locate
from tidydtms._core.arrays import Array
from tidydtms._core.columns import complete_numbers
from tidydtms._core.errors import (
    DataWarning,
    DtmsError,
    check_choice,
    check_limit,
    finite_number,
    warn,
)
from tidydtms._core.labels import age_text, as_list, range_text
from tidydtms._outcomes.pooling import Pools, find_rows, read_pools

# The ages that an outcome counts: `from_age` and `age_ranges` as positions on the grid.


TAIL = 4
"""An endless tail is known from this many of its intervals, as rewards are polynomial in age."""


class AgeWindow(NamedTuple):
    """Those alive at the beginning of interval `start`, counted over `low` to `high`, excluded."""

    start: int
    low: int
    high: int


@dataclass(frozen=True)
class Span:
    """The chain's intervals; for an open chain, followed by repeats of the last one."""

    edges: Array
    """[finite + 1]"""
    lengths: Array
    """[interval]: the finite ones, then `TAIL` samples if the chain is open."""
    source: Array
    """[interval]: the chain's own interval that it is or repeats."""
    windows: list[AgeWindow]
    from_ages: bool
    """Whether the user chose the starts."""

    @property
    def finite(self) -> int:
        """The number of intervals before the tail. A window with `high` above it is endless."""
        return len(self.edges) - 1

    @property
    def endless(self) -> bool:
        return any(window.high > self.finite for window in self.windows)

    @property
    def starts(self) -> list[int]:
        return [window.start for window in self.windows]

    @property
    def ages(self) -> Array:
        """[interval]: its start."""
        tail = np.arange(len(self.source) - self.finite)
        return np.append(self.edges[:-1], self.edges[-1] + tail * self.lengths[-1])

    def age(self, edge: int) -> float:
        return float(self.edges[edge]) if edge <= self.finite else np.inf

    def extend(self, chains: ChainBatch) -> ChainBatch:
        if len(self.source) == chains.probabilities.shape[1]:
            return chains
        return ChainBatch(chains.probabilities[:, self.source], chains.initial)


def read_ranges(age_ranges: Any) -> list[tuple[Any, Any]]:
    items = [as_list(item) for item in as_list(age_ranges)]
    if items and all(len(item) == 2 for item in items):
        return [(low, high) for low, high in items]
    if len(items) > 1 and all(len(item) == 1 for item in items):
        return list(itertools.pairwise(item[0] for item in items))
    raise DtmsError(
        f"`age_ranges` takes breakpoints such as [50, 60, 110] or pairs such as [(50, 60), (55, 70)], "
        f"not {age_ranges!r}."
    )


def _edge(chain: ChainData, age: Any, option: str) -> float:
    """An age's position on the grid, which goes on beyond its end if the chain is open."""
    edges = chain.edges
    if chain.close == "open" and option == "age_ranges" and age == np.inf:
        return np.inf
    age = finite_number(option, age)
    passed, length = 0, edges[-1] - edges[-2]
    if chain.close == "open" and age > edges[-1]:  # look in that repeat of the last interval
        repeats = int((age - edges[-1]) // length)
        passed, edges = len(edges) - 1 + repeats, edges[-1] + length * (repeats + np.arange(2))
    [place] = locate(edges, age)
    if place >= 0:
        return float(passed + place)
    if not edges[0] <= age <= edges[-1]:
        raise DtmsError(
            f"Age {age_text(age)} in `{option}` is outside the grid, {range_text(edges[0], edges[-1])}. "
            "Choose an age within it, or change `base_age` or `exit_age`."
        )
    near = edges[np.sort(np.argsort(np.abs(edges - age))[:2])]
    raise DtmsError(
        f"Age {age_text(age)} in `{option}` is not on the grid. The nearest ages on it are "
        f"{age_text(near[0])} and {age_text(near[1])}."
    )


def read_span(chain: ChainData, age_ranges: Any = None, from_age: Any = None) -> Span:
    intervals = len(chain.edges) - 1
    end = np.inf if chain.close == "open" else intervals
    starts = [0.0] if from_age is None else [_edge(chain, a, "from_age") for a in as_list(from_age)]
    if not starts or max(starts) >= end:
        raise DtmsError(f"`from_age` needs ages below `exit_age`, {age_text(chain.edges[-1])}.")
    ranges = [(0.0, end)]
    if age_ranges is not None:
        ranges = [
            (_edge(chain, low, "age_ranges"), _edge(chain, high, "age_ranges"))
            for low, high in read_ranges(age_ranges)
        ]
        if any(low >= high for low, high in ranges):
            raise DtmsError(f"Each range in `age_ranges` must rise, but {age_ranges!r} does not.")
    if max(starts) >= max(high for _, high in ranges):
        raise DtmsError("A `from_age` lies at or beyond the end of all `age_ranges`. Lower it.")
    places = [
        intervals,
        max(starts) + 1,
        *(edge for pair in ranges for edge in pair if edge < np.inf),
    ]
    check_limit("intervals", max(places), "Ask for lower ages, or end the last range with inf.")
    finite = int(max(places))
    windows = dict.fromkeys(
        AgeWindow(int(start), int(max(low, start)), int(min(high, finite + 1)))
        for start in starts
        for low, high in ranges
        if high > start
    )
    source = np.minimum(np.arange(finite + TAIL * (chain.close == "open")), intervals - 1)
    lengths = np.diff(chain.edges)[source]
    added = exact(chain.edges[-1] + np.cumsum(lengths[intervals:finite]))
    return Span(np.append(chain.edges, added), lengths, source, list(windows), from_age is not None)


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
