"""`decompose`: a gap between two groups, split by the moves that make it.

After Horiuchi, Wilmoth and Pletcher (2008), each probability contributes its difference times the
integral of the reward's derivative in it, along the straight line from one chain to the other.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tidydtms._chain.batches import ENTRIES, STEP, ChainBatch, at_estimate, versions
from tidydtms._chain.data import ChainData, Group
from tidydtms._chain.evaluation import (
    as_one_chain,
    favoured_rows,
    greatest_change,
    usable_columns,
    with_perturbed_timing,
    with_rows,
)
from tidydtms._core.ages import locate
from tidydtms._core.arrays import Array, blocks
from tidydtms._core.errors import (
    DataWarning,
    DtmsError,
    FitWarning,
    agreeing,
    finite_number,
    listing,
    warn,
)
from tidydtms._core.labels import TOTAL, age_text, as_list, group_text, position, range_text, text
from tidydtms._outcomes.context import OutcomeOptions, read_context
from tidydtms._outcomes.slopes import RewardSlopes, against
from tidydtms._tables.contrast import operand
from tidydtms._tables.intervals import DIFFERENCE, support
from tidydtms._verbs.sensitivity import Question
from tidydtms._verbs.tabulate import (
    REWARD_KEYS,
    Part,
    Rows,
    assemble,
    axis,
    blank_arbitrary,
    cross,
    make_schema,
    stack_rows,
)

_NODES = (6, 12, 24, 48, 96, 192, 384, 768)


def decompose(
    chain: ChainData,
    between: tuple[Any, Any, Any],
    names: Any,
    omit: str,
    bands: Any,
    options: OutcomeOptions,
    avoid: Any,
    level: float,
) -> pd.DataFrame:
    """`between` is the `by` variable and its two levels."""
    column, pairs = _pairs(chain, *between)
    chain = replace(chain, groups=tuple(group for _, pair in pairs for group in pair))
    question = Question.read(chain, names, omit, options, avoid)
    cuts, band = _read_bands(chain, bands)
    timed = any(not _same_timing(question, options, *pair) for _, pair in pairs)
    rows = cross(question.rows, _components(question, band, timed))
    parts = []
    for by, pair in pairs:
        path = _Path(question, options, cuts, timed)
        estimate, values = path.evaluate(chain, *(as_one_chain(chain, group) for group in pair))
        label = (
            group_text({n: v for n, v in by.items() if v is not None})
            if column != "group"
            else by["group"]
        )
        parts.append(Part(label, by, rows, estimate, values, support(len(estimate), DIFFERENCE)))
    keys = (*REWARD_KEYS, "from_age", "component", *band)
    schema = make_schema("decomposition", keys, question.context, level)
    contrasted = schema.by_columns.get(column, column)
    return assemble(chain, parts, replace(schema, contrasts=((contrasted, "difference"),)))


def _pairs(
    chain: ChainData, column: Any, a: Any, b: Any
) -> tuple[str, list[tuple[dict[str, Any], list[Group]]]]:
    """The variable; and the pairs of groups that differ only in it, each with its `by` values."""
    names = list(dict.fromkeys([*chain.groups[0].values, "group"]))
    column = names[position("`by` variable to decompose:", column, names)]
    keyed = [
        {"group": group.label} if column not in group.values else group.values
        for group in chain.groups
    ]
    levels = list(dict.fromkeys(keys[column] for keys in keyed))
    a, b = (levels[position(f"level of {column!r}:", level, levels)] for level in (a, b))
    sides: dict[tuple[Any, ...], dict[Any, Group]] = {}
    for keys, group in zip(keyed, chain.groups, strict=True):
        others = tuple(value for name, value in keys.items() if name != column)
        sides.setdefault(others, {})[keys[column]] = group
    pairs = [[side[a], side[b]] for side in sides.values() if a in side and b in side]
    if a == b or not pairs:
        raise DtmsError(
            f"decompose() needs two groups that differ in {column!r} alone, and has none for {text(a)!r} "
            f"and {text(b)!r}. The groups are {listing(group.label for group in chain.groups)}."
        )
    alone = [side.get(a) or side[b] for side in sides.values() if (a in side) != (b in side)]
    if alone:
        warn(
            DataWarning,
            f"{agreeing(alone, 'Group', 'Groups')} {listing(group.label for group in alone)} "
            f"{agreeing(alone, 'has', 'have')} no partner that differs in {column!r} alone, and "
            f"{agreeing(alone, 'is', 'are')} left out.",
        )

    def joined(x: Any, y: Any) -> Any:
        return x if x == y else f"{operand(x)} - {operand(y)}"

    return column, [
        (
            {n: joined(v, other.values[n]) for n, v in one.values.items()} | {column: joined(a, b)},
            [one, other],
        )
        for one, other in pairs
    ]


def _read_bands(chain: ChainData, bands: Any) -> tuple[Array, Rows]:
    """The first interval of each band, and their labels. They are extended to the whole grid."""
    if bands is None:
        return np.zeros(1, int), {}
    edges = chain.edges
    ages = np.array(
        [np.inf if age == np.inf else finite_number("bands", age) for age in as_list(bands)]
    )
    place = locate(edges, ages.clip(edges[0], edges[-1]))
    beyond = chain.close == "open" and ((ages >= edges[-1]) & np.isfinite(ages))[:-1].any()
    if not len(ages) or (np.diff(ages) <= 0).any() or (place < 0).any() or beyond:
        raise DtmsError(
            f"`bands` takes rising ages of the grid, {range_text(edges[0], edges[-1])} "
            f"({listing(map(age_text, edges), 3)}), not {bands!r}."
        )
    cuts = np.union1d(place[place < len(edges) - 1], [0])
    limits = [*edges[cuts], np.inf if chain.close == "open" else edges[-1]]
    return cuts, axis("band", [range_text(*pair) for pair in itertools.pairwise(limits)])


def _same_timing(question: Question, options: OutcomeOptions, one: Group, other: Group) -> bool:
    if one.timing is None and other.timing is None:
        return True
    a, b = (read_context(question.context.chain, group, options) for group in (one, other))
    return np.allclose(a.timing, b.timing, 0, 1e-13) and np.array_equal(
        a.span.lengths, b.span.lengths
    )


def _components(question: Question, band: Rows, timed: bool) -> Rows:
    states = question.context.chain.states
    moves = axis("component", [states.move_text(*move) for move in np.argwhere(question.moves)])
    others = axis("component", ["initial", *["timing"] * timed, TOTAL])
    if not band:
        return stack_rows([moves, others])
    return stack_rows([cross(moves, band), cross(others, axis("band", ["all"]))])


class _Path:
    """The straight line from chain `b` to chain `a`."""

    def __init__(
        self, question: Question, options: OutcomeOptions, cuts: Array, timed: bool
    ) -> None:
        self.question, self.options, self.cuts, self.timed = question, options, cuts, timed
        self.shared = question.slopes(question.context)

    def evaluate(self, chain: ChainData, a: Group, b: Group) -> tuple[Array, Array]:
        """The estimates [row], and their `Uncertainty` values."""

        def parts(
            make: Callable[[Group], ChainBatch], nodes: int, pair: Sequence[Group] = (a, b)
        ) -> Array:
            return self._parts(pair, [make(group).closed(chain) for group in (a, b)], nodes)

        nodes, estimate = self._enough_nodes(lambda nodes: parts(at_estimate, nodes)[0])
        values = np.full((len(estimate), chain.width), np.nan)
        if a.variation is not None and b.variation is not None:
            usable = usable_columns([a, b])
            for some in blocks(len(usable), max(4, ENTRIES // self.question.cost)):
                found = parts(_versions(chain, usable[some]), nodes)
                values[:, usable[some]] = (
                    found - estimate if chain.replicated else found.imag / STEP
                ).T
            if a.variation.timing is not None or b.variation.timing is not None:
                for column in usable:
                    pair = [with_perturbed_timing(group, column) for group in (a, b)]
                    values[:, column] += parts(_complex, nodes, pair)[0].imag / STEP
        values[np.isnan(estimate)] = np.nan
        unknown = [group for group in (a, b) if group.undetermined is not None]
        if unknown:
            others = parts(lambda group: with_rows(group, favoured_rows(group)), nodes)
            if blank_arbitrary(chain, estimate, values, greatest_change(estimate, others)).any():
                chain.warn_of_undetermined(unknown)
        return estimate, values

    def _enough_nodes(self, parts: Callable[[int], Array]) -> tuple[int, Array]:
        """The fewest with which Gauss and Legendre's rule has settled."""
        found, outcomes = parts(_NODES[0]), len(self.question.rows["reward"])
        for nodes, more in itertools.pairwise(_NODES):
            finer = parts(more)
            size = np.nan_to_num(np.abs(finer)).reshape(outcomes, -1).max(axis=1, keepdims=True)
            if not (np.abs(finer - found).reshape(outcomes, -1) > 1e-11 * size + 1e-12).any():
                return nodes, found
            found = finer
        warn(
            FitWarning,
            "Some parts do not add up to their total, as a ratio has almost nobody behind it in one "
            "group. Decompose its two sums instead, or use `pool` or wider `age_ranges`.",
        )
        return _NODES[-1], found

    def _slopes(self, pair: Sequence[Group], share: float) -> RewardSlopes:
        """With the timing at that share of the way."""
        if all(group.timing is None for group in pair):
            return self.shared
        a, b = (read_context(self.question.context.chain, group, self.options) for group in pair)

        def between(of_a: Array, of_b: Array) -> Array:
            return np.asarray(of_b + share * (of_a - of_b))

        span = replace(a.span, lengths=between(a.span.lengths, b.span.lengths))
        timing, discount = between(a.timing, b.timing), between(a.discount, b.discount)
        return self.question.slopes(replace(a, span=span, timing=timing, discount=discount))

    def _parts(self, pair: Sequence[Group], chains: Sequence[ChainBatch], nodes: int) -> Array:
        """[batch, outcome x component]"""
        a, b = _with_rows_of_the_other(pair, chains)
        living = a.initial.shape[1]
        change = ChainBatch(a.probabilities - b.probabilities, a.initial - b.initial)
        places, weights = np.polynomial.legendre.leggauss(nodes)
        mean: Any = 0
        of_initial: Any = 0
        for share, weight in zip((places + 1) / 2, weights / 2, strict=True):
            point = ChainBatch(*(start + share * way for start, way in zip(b, change, strict=True)))
            slope = self._slopes(pair, share)(point).slope
            mean = mean + weight * against(self.question.omit, slope[:, 1:], point.probabilities)
            of_initial = of_initial + weight * slope[:, 0, 0, :living]
        by_band = np.add.reduceat(mean * change.probabilities[..., None], self.cuts, axis=1)
        moves = (
            by_band[:, :, self.question.moves].swapaxes(1, 2).reshape(len(mean), -1, mean.shape[-1])
        )
        parts = np.hstack([moves, change.initial[:, None] @ of_initial])
        total = (self._slopes(pair, 1)(a).value - self._slopes(pair, 0)(b).value)[:, None]
        timing = [total - parts.sum(axis=1, keepdims=True)] * self.timed
        parts = np.where(np.isnan(total), np.nan, np.hstack([parts, *timing, total]))
        return np.asarray(parts.swapaxes(1, 2).reshape(len(parts), -1))


def _versions(chain: ChainData, columns: Array) -> Callable[[Group], ChainBatch]:
    def make(group: Group) -> ChainBatch:
        assert group.variation is not None
        return versions(group, group.variation.local_errors.T[columns], chain.replicated)

    return make


def _complex(group: Group) -> ChainBatch:
    return ChainBatch(group.probabilities[None] + 0j, group.initial[None] + 0j)


def _with_rows_of_the_other(
    pair: Sequence[Group], chains: Sequence[ChainBatch]
) -> list[ChainBatch]:
    """Where a table has no row, as nobody of that group is there, the groups are taken not to differ."""
    return [
        own
        if group.supplied is None
        else own._replace(
            probabilities=np.where(
                group.supplied[..., None], own.probabilities, other.probabilities
            )
        )
        for group, own, other in zip(pair, chains, chains[::-1], strict=True)
    ]
