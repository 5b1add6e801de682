"""The end of follow-up, and ages in completed years: two things that move the ends of pairs."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd

from tidydtms._core.ages import as_written, is_later
from tidydtms._core.arrays import Array
from tidydtms._core.codes import recode, tally
from tidydtms._core.columns import get, to_numbers
from tidydtms._core.errors import DataWarning, DtmsError, listing, warn
from tidydtms._core.shards import Shards
from tidydtms._panel.gaps import Gaps
from tidydtms._panel.options import Columns
from tidydtms._panel.pairs import DEATH, LIVING, UNKNOWN, Pairs


def read_follow_up(frame: pd.DataFrame, columns: Columns, subject: Array) -> Array | None:
    """[subject]: the largest `alive_until` in any of their rows, or minus infinity."""
    name = columns.alive_until
    if name is None or name == columns.age:
        return None
    until = as_written(to_numbers(get(frame, name), name))
    largest = np.full(int(subject.max(initial=0)) + 2, -np.inf)  # the last is for rows with no id
    np.fmax.at(largest, subject, until)
    return largest


def add_ages(ages: Array, added: Array) -> tuple[Array, Array, Array]:
    """All the ages, rising; the new code for each old one; and the codes of those added."""
    merged, codes = np.unique(np.append(ages, added), return_inverse=True)
    return merged, codes[: len(ages)], codes[len(ages) :]


def close_transitions(pairs: Pairs, until: Array) -> Pairs:
    """Give each subject whose last transition ends alive a closing pair from there."""
    assert pairs.subject is not None
    last = np.flatnonzero(pairs.last & (pairs.ending == LIVING))
    last = last[
        is_later(until[pairs.subject[last]], pairs.ages[pairs.end[last]], [until, pairs.ages])
    ]
    ages, table, ends = add_ages(pairs.ages, until[pairs.subject[last]])
    start, end = recode(pairs.start, table).astype(int), recode(pairs.end, table).astype(int)
    return replace(
        pairs,
        ages=ages,
        ledger=pairs.ledger + Counter({"rows from alive_until": len(last)}),
        row=np.insert(pairs.row, last + 1, pairs.row[last]),
        subject=np.insert(pairs.subject, last + 1, pairs.subject[last]),
        start=np.insert(start, last + 1, end[last]),
        end=np.insert(end, last + 1, ends),
        origin=np.insert(pairs.origin, last + 1, pairs.destination[last]),
        destination=np.insert(pairs.destination, last + 1, len(pairs.states.labels)),
    )


def without_unmatched_follow_up(
    pairs: Shards[Pairs], gaps: Gaps, step: float, by_default: bool
) -> Shards[Pairs] | None:
    """Warn of follow-up in which no death was recorded, though many should have been.

    That is what cutting a panel from `from_spells` at some age leaves. So if no death comes over a
    step after a row, and nobody asked for the column, the pairs without that time are returned.
    """
    deaths, closing = gaps.only(DEATH), gaps.only(UNKNOWN)
    if not deaths.total or not closing.total:
        return None
    longest = max(float(deaths.length.max()), step) + step / 100
    beyond = (closing.length - longest).clip(0) @ closing.count
    expected = beyond * deaths.total / (gaps.time - beyond)
    cut = by_default and longest < 1.02 * step
    if expected < (3 if cut else max(10, 0.02 * deaths.total)):
        return None
    outcome = "Those closing pairs are left out." if cut else "So mortality is understated."
    warn(
        DataWarning,
        f"Follow-up runs up to {closing.length.max():.3g} beyond the last visit, but no death is "
        f"recorded over {longest:.3g} after a visit, where {expected:,.0f} would be expected. "
        f"{outcome} If later rows were removed, cut `alive_until` or the closing rows at the same "
        "age. If the last state is known to last until then, add a row there.",
    )

    def leave_out(piece: Pairs) -> Pairs:
        length = piece.ages[piece.end] - piece.ages[piece.start]
        return piece.without((piece.ending == UNKNOWN) & (length > longest), "unknown")

    return pairs.map(leave_out) if cut else None


def fractional_ends(pairs: Pairs) -> Array:
    """[ending]: whether any pair that ends so has an age that is not whole. Starts are living."""
    fractional = pairs.ages != pairs.ages.round()
    if not fractional.any():
        return np.zeros(3, dtype=bool)
    found = tally(pairs.ending[fractional[pairs.end]], 3) > 0
    found[LIVING] |= fractional[pairs.start].any()
    return found


def to_exact_ages(pairs: Shards[Pairs], fractional: Array, columns: Columns) -> Shards[Pairs]:
    """Read completed years as their middle. Deaths or closing ages with decimals are exact already."""
    if fractional[LIVING]:
        starts = np.concatenate(pairs.collect(lambda piece: piece.ages[piece.ages % 1 > 0][:3]))
        raise DtmsError(
            f"ages='completed' needs whole years in column {columns.age!r}, but there are ages such "
            f"as {listing(starts, 3)}. Leave `ages` out if they are exact."
        )

    def move(piece: Pairs) -> Pairs:
        ages, same, middle = add_ages(piece.ages, piece.ages + 0.5)
        start = recode(piece.start, middle)
        end = np.where(fractional[piece.ending], recode(piece.end, same), recode(piece.end, middle))
        return replace(piece, ages=ages, start=start, end=end)

    return pairs.map(move)
