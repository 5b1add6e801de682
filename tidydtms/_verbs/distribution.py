"""`distribution`."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from tidydtms._chain.batches import Course
from tidydtms._chain.data import ChainData, Group
from tidydtms._core.arrays import Array
from tidydtms._core.errors import DtmsError, check_choice, listing, warn
from tidydtms._core.labels import TOTAL, as_list, text
from tidydtms._outcomes.credits import EPISODES, TIME
from tidydtms._outcomes.distributions import SUMMARY, AgePlan, Plan, SumPlan, summarise
from tidydtms._outcomes.recursions import cohort_shares
from tidydtms._outcomes.setting import Options, Setting, read_setting
from tidydtms._outcomes.span import Window
from tidydtms._verbs.tabulate import (
    REWARD_KEYS,
    Outcome,
    axis,
    cross,
    initial_axis,
    make_schema,
    select,
    stack_rows,
    tabulate,
    window_axis,
)

_SUMS = {"time_in_state": TIME, "episodes": EPISODES}
_KINDS = (*_SUMS, "first_entry", "last_exit", "absorption")


def distribution(
    chain: ChainData, kind: str, state: Any, summary: bool, options: Options, level: float
) -> pd.DataFrame:
    check_choice("kind", kind, _KINDS)
    setting = read_setting(chain, chain.groups[0], options)
    if setting.span.endless:
        raise DtmsError(
            "With close='open' a distribution has infinitely many values. Give finite `age_ranges`, "
            "which may pass `exit_age`, or use moments() or the rewards mafn and maab."
        )
    if kind != "first_entry":
        setting.pools.check_unmixed()
    labels = _read_states(setting, kind, state)
    if kind == "absorption" and summary and options.age_ranges is None:
        _warn_of_survivors(chain)
    keys = (*REWARD_KEYS, "from_age", "measure" if summary else "value")

    def outcome_of(group: Group) -> Outcome:
        own = setting if group.timing is None else read_setting(chain, group, options)
        return _outcome(own, group, kind, labels, summary)

    schema = make_schema("distribution", keys, setting, level)
    table = tabulate(chain, outcome_of, schema, bounded=not summary)
    if table.empty:
        raise DtmsError(f"The event {kind!r} never happens for {listing(labels)} at these ages.")
    return table


def _read_states(setting: Setting, kind: str, state: Any) -> list[str]:
    pools = setting.pools
    living = list(pools.labels[: pools.living])
    if kind == "absorption" and not pools.states.absorbing:
        raise DtmsError("There is no absorbing state, so no age at absorption. See `absorbing`.")
    valid = {
        "first_entry": [
            n
            for n, m in zip(pools.labels, pools.member.T, strict=True)
            if not m[: len(pools.same)].all()
        ],
        "last_exit": living,
        "absorption": [*pools.labels, TOTAL],
    }.get(kind, [*living, TOTAL])
    if state is None:
        return [TOTAL] if kind == "absorption" else valid
    named = [
        TOTAL if text(s) == TOTAL else pools.labels[pools.index(s, "state")] for s in as_list(state)
    ]
    if wrong := [label for label in named if label not in valid]:
        raise DtmsError(
            f"{kind!r} is not defined for {listing(wrong)}. Choose from {listing(valid, 50)}."
        )
    return [label for label in valid if label in named]


def _warn_of_survivors(chain: ChainData) -> None:
    living = len(chain.states.living)
    if any(chain.closed(group.probabilities)[-1, :, :living].any() for group in chain.groups):
        warn(
            "Some are still alive when counting stops, so this summary describes only those absorbed "
            "by then. Use close='exit', or a higher `exit_age`, to describe everyone."
        )


def _plan(
    setting: Setting, kind: str, label: str, possible: Array, window: Window
) -> tuple[Plan, Array]:
    """A plan, and the initial states for which it is defined."""
    pools, living = setting.pools, len(setting.chain.states.living)
    everyone = np.ones(living, dtype=bool)
    if kind in _SUMS:
        credit, column = (
            _SUMS[kind]._prepare(setting),
            -1 if label == TOTAL else pools.labels.index(label),
        )
        amounts = sum(share.cumulants[0][0] * share.weights[..., column] for share in credit.shares)
        at_start = np.zeros(living) if credit.at_start is None else credit.at_start[:, column]
        return SumPlan(np.asarray(amounts), at_start, possible, window), everyone
    absorbing = np.arange(len(pools.outcome)) >= living
    chosen = absorbing if label == TOTAL else pools.member[:, pools.labels.index(label)]
    inside = chosen[:living, None]
    if kind == "first_entry":
        outside = ~chosen[:living]
        return AgePlan(kind, ~inside & chosen, outside, setting, possible, window), outside
    moves = inside & ~chosen
    if kind == "absorption":  # from a living state, or into an absorbing one
        moves = inside & absorbing if inside.any() else everyone[:, None] & chosen
    return AgePlan(kind, moves, everyone, setting, possible, window), everyone


def _outcome(
    setting: Setting, group: Group, kind: str, labels: list[str], summary: bool
) -> Outcome:
    chain, span = setting.chain, setting.span
    possible = chain.closed(group.probabilities)[span.source] > 0
    plans, parts = [], []
    for number, window in enumerate(span.windows):
        for label in labels:
            plan, defined = _plan(setting, kind, label, possible, window)
            defined = np.append(defined, True)
            plans.append((number, plan, defined))
            initial = initial_axis(chain) | {
                "place": number * len(defined) + np.arange(len(defined))
            }
            last = axis("measure", SUMMARY) if summary else axis("value", plan.values)
            first = (
                axis("reward", [kind])
                | window_axis(span, [window])
                | axis("outcome_state", [label])
            )
            parts.append(cross(first, select(initial, defined), last))
    rows = stack_rows(parts)
    order = np.argsort(rows.pop("place"), kind="stable")

    def function(course: Course) -> Array:
        course = span.extend(course)
        shares, results = cohort_shares(course, span), []
        for number, plan, defined in plans:
            chances = plan.run(course, shares[:, number])[:, defined]
            values = summarise(chances, plan.values) if summary else chances
            results.append(values.reshape(len(values), -1))
        return np.concatenate(results, axis=1)[:, order]

    cost = len(group.initial) ** 2 * max(len(plan.values) for _, plan, _ in plans)
    return Outcome(select(rows, order), function, cost, None if summary else lambda p: p > 0)
