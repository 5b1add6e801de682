"""`Chain.calibrate`: age by age, the shift `d` of the log odds of absorption that solves

    sum of l q exp(d) / (1 - q + q exp(d)) = the table's chance of dying,

where `q` is the chance of absorption from each state, and `l` the calibrated cohort's shares in those.
The shifts are found again for each replicate or perturbation, which gives their errors.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from tidydtms._chain.batches import ENTRIES, STEP, at_estimate, versions
from tidydtms._chain.data import ChainData, Group, groups_text
from tidydtms._chain.evaluation import initial_versions, member_versions, usable_columns
from tidydtms._core.ages import NOISE
from tidydtms._core.arrays import Array, blocks, ratio
from tidydtms._core.columns import complete_numbers, get, look_for
from tidydtms._core.errors import DataWarning, DtmsError, GridWarning, agreeing, listing, warn
from tidydtms._core.labels import age_text, fold, range_text
from tidydtms._scenarios.scale import absorbing, tilted
from tidydtms._supplied.life_table import Published, read_age_labels
from tidydtms._supplied.tabular import read_index

# What a calibration aims at: a life table's deaths on the grid, and the groups that share them.


class Target(NamedTuple):
    groups: list[int]
    """Those that are matched together."""
    shares: Array
    """[group]: of the cohort at the base age."""
    dying: Array
    """[interval], without one that closes the chain."""


def read_targets(chain: ChainData, table: Any, shares: Any) -> list[Target]:
    if not isinstance(table, pd.DataFrame) or not isinstance(shares, pd.DataFrame | None):
        raise DtmsError(
            "calibrate() takes DataFrames: a life table with `age` and `qx`, `mx` or `lx`, and for "
            "`shares` the `by` columns and `share`."
        )
    picking = _by_columns(chain, table)
    pooled = {} if shares is None else _by_columns(chain, shares)
    together: dict[tuple[str, ...], list[int]] = {}
    for number, group in enumerate(chain.groups):
        apart = [v for name, v in _keys(group).items() if name in picking or name not in pooled]
        together.setdefault(tuple(apart), []).append(number)
    targets, users = [], dict[bytes, list[str]]()
    for numbers in together.values():
        groups = [chain.groups[number] for number in numbers]
        rows = _rows(table, picking, groups[0], "The life table")
        weights = np.ones(len(groups)) if shares is None else _shares(shares, pooled, groups)
        targets.append(
            Target(numbers, weights / weights.sum(), _dying(chain, table[rows], groups[0]))
        )
        users.setdefault(rows.tobytes(), []).append(groups[0].label)
    alike = max(users.values(), key=len)
    if len(alike) > 1:
        names = [name for name in _keys(chain.groups[0]) if name not in picking]
        warn(
            DataWarning,
            f"Groups {listing(alike)} are each matched to the same rows of the life table, which erases "
            "their difference in survival. To match them together and keep it, pass `shares` "
            f"with the {agreeing(names, 'column', 'columns')} {listing(names)}.",
        )
    return targets


def _keys(group: Group) -> dict[str, str]:
    """A group with no `by` variables has only its label."""
    return {name: fold(value) for name, value in (group.values or {"group": group.label}).items()}


def _by_columns(chain: ChainData, frame: pd.DataFrame) -> dict[str, Hashable]:
    found = {name: look_for(frame, name) for name in _keys(chain.groups[0])}
    return {name: column for name, column in found.items() if column is not None}


def _rows(frame: pd.DataFrame, columns: Mapping[str, Hashable], group: Group, what: str) -> Array:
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
    share = complete_numbers(frame, "share", "`shares`")
    found = [share[_rows(frame, columns, group, "`shares`")] for group in groups]
    if not columns or any(len(one) != 1 for one in found) or share.min() < 0 or not np.any(found):
        raise DtmsError(
            f"`shares` needs one row for each group, with columns from {listing(_keys(groups[0]))} and a "
            "`share` of 0 or more, not all 0."
        )
    return np.concatenate(found)


def _dying(chain: ChainData, rows: pd.DataFrame, group: Group) -> Array:
    rows, end = read_age_labels(rows)
    index = read_index(rows, None)
    if len(index.ages) < len(rows):
        raise DtmsError(
            f"The life table has several rows for one age in group {group.label!r}. Keep one year and "
            f"population, or tell them apart by columns named like `by`: {listing(group.values) or 'none'}."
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


_FARTHEST = 60.0
"""A shift that is as good as infinite."""


def calibrate(chain: ChainData, table: Any, shares: Any) -> ChainData:
    if not chain.states.absorbing:
        raise DtmsError("calibrate() needs an absorbing state, and there is none. See `absorbing`.")
    groups = list(chain.groups)
    for target in read_targets(chain, table, shares):
        matched = [chain.groups[number] for number in target.groups]
        [shifts] = _shifts(chain, target, None)
        if np.isnan(shifts).any():
            age = age_text(chain.edges[np.isnan(shifts).argmax()])
            raise DtmsError(
                f"At age {age}, no shift of the log odds of dying gives "
                f"{groups_text([group.label for group in matched])} the life table's deaths, as "
                "too many people have a chance of dying of exactly 0 or 1. Lower `exit_age`, or "
                "smooth those chances with a formula."
            )
        known = all(group.variation is not None for group in matched)
        errors = _errors(chain, target, shifts) if known else None
        factors = np.exp(shifts[:, None, None] * absorbing(chain))
        for number, group in zip(target.groups, matched, strict=True):
            groups[number] = tilted(
                chain, group if known else replace(group, variation=None), factors, errors
            )
    calibrated = replace(chain, groups=tuple(groups))
    calibrated.warn_of_survivors()
    left = calibrated.survival()[:, -1].max()
    if chain.close == "open" and left > 0.005:
        warn(
            GridWarning,
            f"{left:.1%} are alive at {age_text(chain.edges[-1])}. Beyond that an open chain "
            "repeats its last "
            "interval and does not follow the life table, so total life is not the table's. Use a table "
            "and an `exit_age` that reach the end of life, or close='stop'.",
        )
    return calibrated


def _errors(chain: ChainData, target: Target, shifts: Array) -> Array:
    """[interval, column]"""
    groups = [chain.groups[number] for number in target.groups]
    errors, usable = np.full((len(shifts), chain.width), np.nan), usable_columns(groups)
    size = sum(g.probabilities[0].size * len(g.members or g.probabilities) for g in groups)
    for some in blocks(len(usable), ENTRIES // 8 // size):
        found = _shifts(chain, target, usable[some], shifts)
        errors[:, usable[some]] = (found - shifts if chain.replicated else found.imag / STEP).T
    return errors


def _cohort(
    chain: ChainData, group: Group, columns: Array | None
) -> tuple[Array, Callable[[slice], Array]]:
    """Shares [version, member, state]; and probabilities [version, member, interval, origin, destination]
    for some intervals. Without `columns`, the one version is the estimate."""
    members, everyone = group.members, slice(None)
    if members is not None and columns is None:
        return members.initial[None], lambda ages: members.probabilities(everyone, ages)[None]
    if members is not None and columns is not None:
        return (
            initial_versions(members, everyone, columns, chain.replicated),
            lambda ages: member_versions(group, everyone, columns, chain.replicated, ages),
        )
    batch = at_estimate(group)
    if columns is not None and group.variation is not None:
        batch = versions(group, group.variation.local_errors.T[columns], chain.replicated)
    return batch.initial[:, None], lambda ages: batch.probabilities[:, None, ages]


def _shifts(
    chain: ChainData, target: Target, columns: Array | None, near: Array | None = None
) -> Array:
    """[version, interval]; NaN from where there is no solution."""
    living, intervals = len(chain.states.living), len(chain.edges) - 1
    cohorts = [_cohort(chain, chain.groups[number], columns) for number in target.groups]
    alive = np.hstack(
        [share * _unit(initial) for share, (initial, _) in zip(target.shares, cohorts, strict=True)]
    )
    shifts = np.zeros((len(alive), intervals), alive.dtype)
    for interval, dying in enumerate(target.dying):
        moves = np.hstack([at(slice(interval, interval + 1))[:, :, 0] for _, at in cohorts])
        live, die = moves[..., :living] @ np.ones(living), moves @ absorbing(chain)
        shift = _solve(alive, live, die, dying, 0 if near is None else near[interval])
        with np.errstate(invalid="ignore"):
            weight = alive / (live + die * np.exp(shift)[:, None, None])
        alive = _unit(np.einsum("vmo,vmod->vmd", weight, moves[..., :living]))
        shifts[:, interval] = shift
    return shifts


def _unit(shares: Array) -> Array:
    return ratio(shares, shares.sum(axis=(1, 2), keepdims=True))


def _solve(alive: Array, live: Array, die: Array, target: float, start: float) -> Array:
    """[version], by Newton's method on the logit of the deaths, within a bracket that shrinks."""

    def deaths(shift: Array, alive: Array, live: Array, die: Array) -> tuple[Array, Array]:
        odds = die * np.exp(shift)[:, None, None]
        q = odds / (live + odds)
        return (alive * q).sum(axis=(1, 2)), (alive * q * (1 - q)).sum(axis=(1, 2))

    # Perturbations all have the real part of the estimate, so one of them is solved for.
    real = [a.real[: 1 if np.iscomplexobj(a) else None] for a in (alive, live, die)]
    shift = np.full(len(real[0]), start if target else -_FARTHEST, dtype=float)
    low, high = np.full((2, len(shift)), [[-_FARTHEST], [_FARTHEST]])
    with np.errstate(all="ignore"):
        for _ in range(200):
            found, slope = deaths(shift, *real)
            unsettled = np.abs(found - target) > 1e-14 * target + 1e-20
            if not unsettled.any():
                break
            low, high = np.where(found < target, shift, low), np.where(found < target, high, shift)
            off = scipy.special.logit(found) - scipy.special.logit(target)
            newton = shift - off * found * (1 - found) / slope
            inside = (newton > low) & (newton < high)
            shift = np.where(unsettled, np.where(inside, newton, (low + high) / 2), shift)
    shift = np.where(np.abs(found - target) < 1e-11, shift, np.nan)
    if not np.iscomplexobj(alive):
        return shift
    # By the implicit function theorem. Where nobody can die, or live, the shift has no effect.
    moved = deaths(shift, alive, live, die)[0].imag
    return np.asarray(shift - 1j * moved / np.where(slope > 0, slope, np.inf))
