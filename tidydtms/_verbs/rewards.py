"""`rewards` and `moments`."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from tidydtms._chain.batches import Calculation, ChainBatch
from tidydtms._chain.data import ChainData, Group
from tidydtms._core.arrays import Array, ratio
from tidydtms._core.errors import DtmsError, FitWarning, GridWarning, agreeing, listing, warn
from tidydtms._core.labels import TOTAL
from tidydtms._outcomes.context import OutcomeContext, OutcomeOptions, read_context
from tidydtms._outcomes.credits import Credit, LateCredit, settle
from tidydtms._outcomes.moments import MEASURES, describe, moment_terms
from tidydtms._outcomes.names import FIRST_ENTRY, Wanted, read_rewards
from tidydtms._outcomes.recursions import (
    entry_sums,
    expected,
    first_entries,
    read_targets,
    with_total,
)
from tidydtms._outcomes.values import Reward
from tidydtms._tables.intervals import AMOUNT, chances, signed, support
from tidydtms._tables.result import AGE_PARTS
from tidydtms._verbs.tabulate import (
    REWARD_KEYS,
    Outcome,
    Rows,
    additive_axes,
    axis,
    cross,
    make_schema,
    select,
    stack_rows,
    tabulate,
)

# What values a reward can take, from what its moves earn.


_MEAN_AGES = ("maan", "maax", "maab", "mais", "mafn")


def credit_sign(credit: Credit | LateCredit) -> Array:
    """[outcome and total]: 1 if no move earns a negative amount, -1 if none a positive one, else 0."""
    if isinstance(credit, LateCredit):  # years of life
        return np.ones(1, int)
    positive, negative = np.zeros((2, credit.outcomes), dtype=bool)
    for earning in credit.earnings:
        mean, weights = earning.cumulants[0].real, earning.weights
        up, down = (weights > 0).any(axis=(0, 1)), (weights < 0).any(axis=(0, 1))
        gains, losses = mean.max() > 0, mean.min() < 0
        positive |= (up & gains) | (down & losses)
        negative |= (up & losses) | (down & gains)
    return np.where(negative, -1 * ~positive, 1)


def reward_support(name: str, rows: Rows, sign: Array) -> Array:
    """For rows whose last axis is the outcome, with the `sign` of each outcome."""
    stem, count = name.partition("[")[0], len(rows["reward"])
    start, end = rows["age_start"], np.nan_to_num(rows["age_end"], nan=np.inf)
    if stem in ("lrsk", "stab"):
        return chances(count)
    if stem in _MEAN_AGES:
        return support(count, AMOUNT, start, end)
    if stem == "lexp":
        return support(count, AMOUNT, 0, end - start)
    return signed(np.resize(sign, count))


def for_each_group(
    context: OutcomeContext, options: OutcomeOptions, build: Callable[[OutcomeContext], Outcome]
) -> Callable[[Group], Outcome]:
    """One outcome serves all groups, unless each has its own timing."""
    chain = context.chain
    if any(group.timing is not None for group in chain.groups):
        return lambda group: build(read_context(chain, group, options))
    shared = build(context)
    return lambda group: shared


def read_request(
    chain: ChainData, names: Any, options: OutcomeOptions, avoid: Any
) -> tuple[OutcomeContext, list[Wanted]]:
    """The rewards and their options, checked and warned of."""
    context = read_context(chain, chain.groups[0], options)
    wanted = read_rewards(names, context.pools)
    ratios = [one.name for one in wanted if not one.additive]
    if options.discount and ratios:
        raise DtmsError(
            f"`discount` applies to additive rewards, not to {listing(ratios)}. Ask for those in a "
            "call without it, and join the tables with tidydtms.concat()."
        )
    if avoid is not None and all(one.top is not None for one in wanted):
        raise DtmsError(
            "`avoid` applies to lrsk and mafn only. Ask for one of them, or leave it out."
        )
    if any(one.name == "mdur" for one in wanted) and any(
        w.low > w.start for w in context.span.windows
    ):
        warn(
            GridWarning,
            "In an age range that begins after the start, mdur is the time in the range per episode "
            "begun in it, and not the length of an episode. Use `from_age` for that.",
        )
    context.check_absorption()
    context.warn_of_options(options)
    chain.warn_of_grid([one.name for one in wanted if one.counts_moves(context.pools)])
    return context, wanted


def rewards(
    chain: ChainData, names: Any, options: OutcomeOptions, avoid: Any, level: float
) -> pd.DataFrame:
    context, wanted = read_request(chain, names, options, avoid)
    outcome_of = for_each_group(context, options, lambda timed: _expectations(timed, wanted, avoid))
    schema = make_schema("rewards", (*REWARD_KEYS, "from_age"), context, level)
    table = tabulate(chain, outcome_of, schema, timed=True)
    _warn_of_wild_errors(table)
    return table


def _warn_of_wild_errors(table: pd.DataFrame) -> None:
    """No expectancy can vary by more than its range of ages, nor an open one by more than itself."""
    error, start, end = (table[name].to_numpy(float) for name in ("std_error", *AGE_PARTS))
    expectancy = table["reward"].to_numpy() == "lexp"
    longest = np.nanmax(table["estimate"].to_numpy()[expectancy], initial=0)
    wild = expectancy & (error > np.where(np.isnan(end), 2 * longest, end - start))
    if wild.any():
        row = table[wild].iloc[int(error[wild].argmax())]
        warn(
            FitWarning,
            f"The standard error of lexp in {row['outcome_state']!r} is {row['std_error']:,.3g} in group "
            f"{row['group']!r}, more than its ages, {row['age_range']}, allow. The data is too thin for "
            "the formula: fit with penalty=1, or with fewer terms.",
        )


def _expectations(context: OutcomeContext, wanted: list[Wanted], avoid: Any) -> Outcome:
    span = context.span
    sums = dict.fromkeys(
        part for one in wanted for part in (one.top, one.bottom) if part is not None
    )
    credits = [part._prepare(context) for part in sums]
    targets = None if all(one.top is not None for one in wanted) else read_targets(context, avoid)
    rows = []
    for one in wanted:
        *axes, outcomes = additive_axes(one.name, context)
        if one.top is None and targets is not None:
            defined = np.tile(targets.defined.ravel(), len(span.windows))
            rows.append(select(cross(*axes, axis("outcome_state", context.pools.labels)), defined))
        else:
            rows.append(cross(*axes, outcomes))
    signs = {part: credit_sign(credit) for part, credit in zip(sums, credits, strict=True)}
    supports = []
    for one, of_reward in zip(wanted, rows, strict=True):
        sign = math.prod(
            (signs[part] for part in (one.top, one.bottom) if part is not None), start=np.ones(1)
        )
        built_in = not isinstance(one.top, Reward)
        supports.append(reward_support(one.name * built_in, of_reward, sign))

    def by_state(chains: ChainBatch) -> list[Array]:
        chains = span.extend(chains)
        settled = [settle(credit, chains, 1) for credit in credits]
        parts = expected(chains, settled, span, context.discount) if credits else []
        parts += [] if targets is None else entry_sums(chains, context, targets)
        return list(np.concatenate(parts, axis=-1).swapaxes(0, 1))

    def combine(by_start: Sequence[Array], shares: Array) -> Array:
        ends = (context.pools.living + 1) * np.arange(1, len(sums) + 1)
        *parts, rest = np.split(np.stack(by_start, axis=1), ends, axis=-1)
        values = {name: with_total(part, shares) for name, part in zip(sums, parts, strict=True)}
        entries = {}
        if targets is not None:
            found = first_entries(np.split(rest, len(targets.entered), axis=-1), shares, targets)
            entries = {n: v[:, :, targets.defined] for n, v in zip(FIRST_ENTRY, found, strict=True)}
        results = []
        for one in wanted:
            value = entries[one.name] if one.top is None else values[one.top]
            value = value if one.bottom is None else ratio(value, values[one.bottom])
            results.append(value.reshape(len(value), -1))
        return np.concatenate(results, axis=1)

    function = Calculation(span.starts, by_state, combine)
    cost = context.timing.size * len(credits) // 2
    return Outcome(stack_rows(rows), function, cost, support=np.concatenate(supports))


def moments(chain: ChainData, names: Any, options: OutcomeOptions, level: float) -> pd.DataFrame:
    context = read_context(chain, chain.groups[0], options)
    wanted = read_rewards(names, context.pools)
    others = [one.name for one in wanted if not one.additive]
    if others:
        raise DtmsError(
            "moments() needs additive rewards, which are sums over each person's life, and "
            f"{listing(others)} {agreeing(others, 'is not one', 'are not')}. Use 'lexp', 'epis' or "
            "a value; distribution() gives the spread of ages."
        )
    context.check_absorption()
    context.warn_of_options(options)
    chain.warn_of_grid([one.name for one in wanted if one.counts_moves(context.pools)])
    if context.span.endless and options.discount < 0:
        raise DtmsError("moments() on an open chain needs a `discount` of 0 or more.")
    outcome_of = for_each_group(context, options, lambda timed: _moments(timed, wanted))
    keys = (*REWARD_KEYS, "from_age", "measure")
    return tabulate(chain, outcome_of, make_schema("moments", keys, context, level), timed=True)


def _moments(context: OutcomeContext, wanted: list[Wanted]) -> Outcome:
    span = context.span
    credits = [one.top._prepare(context) for one in wanted if one.top is not None]
    rows = stack_rows(
        [cross(*additive_axes(one.name, context), axis("measure", MEASURES)) for one in wanted]
    )
    decomposed = np.resize(
        [name.startswith("variance_") for name in MEASURES], len(rows["measure"])
    )
    shown = ~decomposed | (rows["initial_state"] == TOTAL)

    def by_state(chains: ChainBatch) -> list[Array]:
        chains = span.extend(chains)
        terms = [
            moment_terms(chains, settle(c, chains, 3), span, context.discount) for c in credits
        ]
        joined = np.stack(terms, axis=3)
        return list(joined.reshape(*joined.shape[:3], -1).swapaxes(0, 1))

    def combine(by_start: Sequence[Array], shares: Array) -> Array:
        terms = np.stack(by_start, axis=1)
        terms = terms.reshape(*terms.shape[:3], len(credits), context.pools.living + 1, -1)
        values = [describe(terms[:, :, :, number], shares) for number in range(len(credits))]
        return np.stack(values, axis=1).reshape(len(shares), -1)[:, shown]

    function = Calculation(span.starts, by_state, combine)
    per_reward = len(shown) // len(MEASURES) // len(credits)
    sign = np.concatenate([np.resize(credit_sign(credit), per_reward) for credit in credits])
    by_measure = {"mean": sign, "cv": sign, "skewness": 0 * sign}
    signs = np.column_stack([by_measure.get(measure, np.ones_like(sign)) for measure in MEASURES])
    support = signed(signs.ravel()[shown])
    return Outcome(select(rows, shown), function, 3 * context.timing.size, support=support)
