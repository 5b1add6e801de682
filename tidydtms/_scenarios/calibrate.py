"""`Chain.calibrate`: a chain whose survival is that of a life table.

Age by age, an offset `d` is added to the log odds of absorption in all states. It solves

    sum of l q exp(d) / (1 - q + q exp(d)) = the table's chance of dying,

where the sum is over the states and the kinds of people, `q` is their chance of absorption, and `l`
is their share among the calibrated cohort's survivors. The offsets are found again for each
replicate or perturbation of the chain, which gives their errors.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from tidydtms._chain.batches import ENTRIES, ChainBatch, errors_of, versions
from tidydtms._chain.data import ALL, ChainData, Group, check_room, groups_text
from tidydtms._core.ages import NOISE
from tidydtms._core.arrays import Array, blocks, normalise, ratio
from tidydtms._core.columns import check_frame, complete_numbers, get, look_for
from tidydtms._core.errors import DataWarning, DtmsError, GridWarning, agreeing, listing, warn
from tidydtms._core.labels import age_text, fold, range_text
from tidydtms._scenarios.scale import absorbing, tilted
from tidydtms._supplied.life_table import Published, read_age_labels
from tidydtms._supplied.tabular import read_index

_FARTHEST = 60.0
"""An offset that is as good as infinite. The search stays within plus and minus this."""
_INTERVALS = 8
"""The probabilities of a large mixture are made for this many intervals at a time."""
_OPEN_SURVIVORS = 0.005
"""The share of a cohort that may outlive the grid of an open chain without a warning."""


class _Target(NamedTuple):
    """Some groups that share their offsets, and the deaths that they are to have jointly."""

    groups: list[int]
    """The numbers of those groups in the chain."""
    shares: Array
    """[group]: each one's share of their joint cohort, at the base age."""
    dying: Array
    """[interval]: the table's chance of dying, without a last interval that closes the chain."""


def calibrate(chain: ChainData, table: Any, shares: Any) -> ChainData:
    """Return the chain with the survival of a life table, as `Chain.calibrate` describes."""
    if not chain.states.absorbing:
        raise DtmsError("calibrate() needs an absorbing state, and there is none. See `absorbing`.")
    targets = _read_targets(chain, table, shares)
    # Each group's errors are copied, with at most one more row for each interval and destination.
    added = (len(chain.edges) - 1) * len(chain.states.labels)
    rows = [len(g.variation.local_errors) + added for g in chain.groups if g.variation is not None]
    check_room(sum(rows) + max(rows, default=0), chain)
    groups = list(chain.groups)
    for target in targets:
        matched = [chain.groups[number] for number in target.groups]
        [offsets] = _offsets(chain, target)
        if np.isnan(offsets).any():
            age = age_text(chain.edges[np.isnan(offsets).argmax()])
            raise DtmsError(
                f"At age {age}, no shift of the log odds of dying gives "
                f"{groups_text([group.label for group in matched])} the life table's deaths, as "
                "too many people have a chance of dying of exactly 0 or 1. Lower `exit_age`, or "
                "smooth those chances with a formula."
            )
        errors = None
        if all(group.variation is not None for group in matched):
            size = _INTERVALS * sum(g.shares.size for g in matched) * len(chain.states.labels)
            under = partial(_offsets, chain, target, offsets)
            errors = errors_of(chain, matched, under, offsets, ENTRIES // max(size, len(offsets)))
        factors = np.exp(offsets[:, None, None] * absorbing(chain))
        for number, group in zip(target.groups, matched, strict=True):
            carried = replace(group, variation=None) if errors is None else group
            groups[number] = tilted(chain, carried, factors, errors)
    calibrated = replace(chain, groups=tuple(groups))
    calibrated.warn_of_survivors()
    left = calibrated.survival()[:, -1].max()
    if chain.close == "open" and left > _OPEN_SURVIVORS:
        warn(
            GridWarning,
            f"{left:.1%} are alive at {age_text(chain.edges[-1])}. Beyond that an open chain "
            "repeats its last interval and does not follow the life table, so total life is not "
            "the table's. Use a table and an `exit_age` that reach the end of life, or "
            "close='stop'.",
        )
    return calibrated


def _offsets(
    chain: ChainData, target: _Target, near: Array | None = None, columns: Array | None = None
) -> Array:
    """Return the offsets [version, interval], which are NaN from where there is no solution.

    Without `columns` there is one version, the estimate. With them there is one for each of those
    columns of the chain's errors. The search starts from the offsets in `near`, or from 0.
    """
    living = len(chain.states.living)
    count = 1 if columns is None else len(columns)

    def batches(intervals: slice) -> list[ChainBatch]:
        return [versions(chain, chain.groups[n], columns, ALL, intervals) for n in target.groups]

    def each_interval() -> Iterator[Array]:
        for some in blocks(len(target.dying), _INTERVALS):
            found = np.hstack([by_version(batch.probabilities) for batch in batches(some)])
            yield from map(np.ascontiguousarray, np.moveaxis(found, 2, 0))

    def by_version(array: Array) -> Array:
        return array.reshape(count, -1, *array.shape[1:])

    # The kinds of people of all the groups are one axis: `alive` is [version, kind, state].
    initial = [_summing_to_one(by_version(batch.initial)) for batch in batches(slice(1))]
    alive = np.hstack([share * own for share, own in zip(target.shares, initial, strict=True)])
    offsets = np.zeros((count, len(chain.edges) - 1), alive.dtype)
    for interval, (dying, moves) in enumerate(zip(target.dying, each_interval(), strict=True)):
        # numpy's own sums are slow along so short an axis.
        live: Any = sum(moves[..., state] for state in range(living))
        die: Any = sum(moves[..., state] for state in range(living, moves.shape[-1]))
        offset = _solve(alive, live, die, dying, 0 if near is None else near[interval])
        with np.errstate(invalid="ignore"):
            weight = alive / (live + die * np.exp(offset)[:, None, None])
        alive = _summing_to_one(np.einsum("vko,vkod->vkd", weight, moves[..., :living]))
        offsets[:, interval] = offset
    return offsets


def _summing_to_one(shares: Array) -> Array:
    return ratio(shares, shares.sum(axis=(1, 2), keepdims=True))


def _solve(alive: Array, live: Array, die: Array, target: float, start: float) -> Array:
    """Return the offset [version] at which the share `target` dies, or NaN if there is none.

    `alive` holds the survivors' shares, and `live` and `die` their chances without an offset; all
    are [version, kind, state]. Newton's method runs on the logit of the deaths, and bisection takes
    over wherever a step would leave the bracket that is known to hold the solution.
    """

    def deaths(offset: Array, alive: Array, live: Array, die: Array) -> tuple[Array, Array]:
        """Return the share that dies, and its derivative in the offset."""
        odds = die * np.exp(offset)[:, None, None]
        q = odds / (live + odds)
        return (alive * q).sum(axis=(1, 2)), (alive * q * (1 - q)).sum(axis=(1, 2))

    # Perturbations all have the real part of the estimate, so one of them is solved for.
    real = [a.real[: 1 if np.iscomplexobj(a) else None] for a in (alive, live, die)]
    offset = np.full(len(real[0]), start if target else -_FARTHEST, dtype=float)
    low, high = np.full(len(offset), -_FARTHEST), np.full(len(offset), _FARTHEST)
    with np.errstate(all="ignore"):
        for _ in range(200):
            found, slope = deaths(offset, *real)
            unsettled = np.abs(found - target) > 1e-14 * target + 1e-20
            if not unsettled.any():
                break
            low = np.where(found < target, offset, low)
            high = np.where(found < target, high, offset)
            off = scipy.special.logit(found) - scipy.special.logit(target)
            newton = offset - off * found * (1 - found) / slope
            inside = (newton > low) & (newton < high)
            offset = np.where(unsettled, np.where(inside, newton, (low + high) / 2), offset)
    offset = np.where(np.abs(found - target) < 1e-11, offset, np.nan)
    if not np.iscomplexobj(alive):
        return offset
    # By the implicit function theorem, the offset moves so as to undo the change in the deaths.
    # Where nobody can die, or nobody can live, it has no effect and stays as it is.
    moved = deaths(offset, alive, live, die)[0].imag
    return np.asarray(offset - 1j * moved / np.where(slope > 0, slope, np.inf))


def _read_targets(chain: ChainData, table: Any, shares: Any) -> list[_Target]:
    """Return what each set of groups is matched to.

    Groups are matched together if they differ only in variables that `shares` has and the life
    table does not.
    """
    check_frame(table, "the life table, with `age` and `qx`, `mx` or `lx`")
    if shares is not None:
        check_frame(shares, "`shares`, with the `by` columns and `share`")
    picking = _by_columns(chain, table)  # the variables that pick a group's rows of the table
    pooled = {} if shares is None else _by_columns(chain, shares)
    together: dict[tuple[str, ...], list[int]] = {}
    for number, group in enumerate(chain.groups):
        apart = [v for name, v in _keys(group).items() if name in picking or name not in pooled]
        together.setdefault(tuple(apart), []).append(number)
    targets = []
    users: dict[bytes, list[str]] = {}  # the targets that use each set of the table's rows
    for numbers in together.values():
        groups = [chain.groups[number] for number in numbers]
        rows = _rows(table, picking, groups[0], "The life table")
        weights = np.ones(len(groups)) if shares is None else _shares(shares, pooled, groups)
        targets.append(_Target(numbers, normalise(weights), _dying(chain, table[rows], groups[0])))
        users.setdefault(rows.tobytes(), []).append(groups[0].label)
    alike = max(users.values(), key=len)
    if len(alike) > 1:
        names = [name for name in _keys(chain.groups[0]) if name not in picking]
        warn(
            DataWarning,
            f"Groups {listing(alike)} are each matched to the same rows of the life table, which "
            "erases their difference in survival. To match them together and keep it, pass "
            f"`shares` with the {agreeing(names, 'column', 'columns')} {listing(names)}.",
        )
    return targets


def _keys(group: Group) -> dict[str, str]:
    """Return a group's `by` values for matching as text. Without any, its label is its key."""
    return {name: fold(value) for name, value in (group.values or {"group": group.label}).items()}


def _by_columns(chain: ChainData, frame: pd.DataFrame) -> dict[str, Hashable]:
    """Return the frame's column for each `by` variable that it has."""
    found = {name: look_for(frame, name) for name in _keys(chain.groups[0])}
    return {name: column for name, column in found.items() if column is not None}


def _rows(frame: pd.DataFrame, columns: Mapping[str, Hashable], group: Group, what: str) -> Array:
    """Mark the rows of a frame that belong to a group. `what` names the frame in a message."""
    rows = np.ones(len(frame), dtype=bool)
    for name, column in columns.items():
        rows &= get(frame, column).astype(object).map(fold).to_numpy() == _keys(group)[name]
        if not rows.any():
            raise DtmsError(
                f"{what} has no rows for group {group.label!r}. Its column {column!r} holds "
                f"{listing(get(frame, column).unique())}: add the group, or use the chain's labels."
            )
    return rows


def _shares(frame: pd.DataFrame, columns: Mapping[str, Hashable], groups: list[Group]) -> Array:
    """Return each group's share, from the user's frame of them."""
    share = complete_numbers(frame, "share", "`shares`")
    found = [share[_rows(frame, columns, group, "`shares`")] for group in groups]
    if not columns or any(len(one) != 1 for one in found) or share.min() < 0 or not np.any(found):
        raise DtmsError(
            f"`shares` needs one row for each group, with columns from {listing(_keys(groups[0]))} "
            "and a `share` of 0 or more, not all 0."
        )
    return np.concatenate(found)


def _dying(chain: ChainData, rows: pd.DataFrame, group: Group) -> Array:
    """Return the life table's chance of dying in each interval, by interpolating log survival."""
    rows, end = read_age_labels(rows)
    index = read_index(rows, None)
    if len(index.ages) < len(rows):
        raise DtmsError(
            f"The life table has several rows for one age in group {group.label!r}. Keep one year "
            "and population, or tell them apart by columns named like `by`: "
            f"{listing(group.values) or 'none'}."
        )
    ages, log_survival = Published(rows, index).log_survival(end)
    nobody_survives = not group.probabilities[-1, :, : len(group.initial)].any()
    edges = chain.edges[: -1 if chain.close == "exit" or nobody_survives else None]
    if edges[0] < ages[0] - NOISE or edges[-1] > ages[-1] + NOISE:
        hint = ""
        if ages[-1] < index.ages[-1]:
            hint = " Everyone has died before the table's last age: are its rates per 1,000?"
        raise DtmsError(
            f"The life table gives the survival of group {group.label!r} at ages "
            f"{range_text(ages[0], ages[-1])}, but the chain needs it from {age_text(edges[0])} to "
            f"{age_text(edges[-1])}. Use a longer table, or narrow `base_age` and `exit_age`."
            f"{hint}"
        )
    return np.asarray(-np.expm1(np.diff(np.interp(edges, ages, log_survival))))
