"""The way from a frame to its transitions, with each decision taken on all pieces together."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from operator import methodcaller
from typing import Any

import numpy as np
import pandas as pd

from tidydtms._core.ages import NOISE, Storage, commonest_step
from tidydtms._core.columns import (
    carry_over,
    column_names,
    get,
    get_rows,
    is_confirmed,
    outermost,
    warn_of_codes,
)
from tidydtms._core.errors import DataWarning, DtmsError, GridWarning, agreeing, listing, warn
from tidydtms._core.labels import (
    States,
    as_list,
    check_state_count,
    fold,
    in_order,
    is_death,
    merge_spellings,
    settle_states,
    text,
)
from tidydtms._core.shards import Local, Shards, only
from tidydtms._panel.advice import Advice, looks_like_changes, warn_of_changes
from tidydtms._panel.audit import Audit
from tidydtms._panel.decoding import decode, missing_codes
from tidydtms._panel.follow_up import fractional_ends, to_exact_ages, without_unmatched_follow_up
from tidydtms._panel.gaps import Gaps, find_lattice, infer_step
from tidydtms._panel.histories import Histories, read_histories
from tidydtms._panel.options import Columns, PanelOptions, check_options, find_columns
from tidydtms._panel.pairs import LIVING, Census, Pairs
from tidydtms._panel.ready_made import ReadyMade, read_ready_made, start_ages
from tidydtms._panel.spacing import Spacing, apply_spacing, settle_spacing


@dataclass(frozen=True)
class Reshaped:
    pairs: Shards[Pairs]
    audit: Audit


def read_rows(
    frames: Shards[pd.DataFrame],
    columns: Columns,
    options: PanelOptions,
    weights: Hashable = None,
    needs_pairs: bool = True,
) -> tuple[Shards[Histories | ReadyMade], States, PanelOptions]:
    """The rows in order, their states, and the options with any step that the rows imply."""
    times = (columns.age, columns.age_end, columns.death_age, columns.alive_until)
    _warn_of_coded_numbers(frames, [*times, weights], options.get("missing"))
    rows: Shards[Histories | ReadyMade]
    if columns.state is not None:
        rows = frames.map(read_histories, columns)
    else:
        if columns.age_end is None and options.get("step") is None:
            options = {**options, "step": _step_between_starts(frames, columns)}
        rows = frames.map(read_ready_made, columns, options.get("step"))
    unknown = {fold(label) for label in as_list(options.get("unknown"))}
    census = rows.collect(methodcaller("census", unknown))
    return rows, _settle_states(census, columns, options, needs_pairs), options


def reshape(
    frames: Shards[pd.DataFrame],
    columns: Columns,
    options: PanelOptions,
    compared: Sequence[Hashable] = (),
    may_bridge: bool = True,
    weights: Hashable = None,
) -> Reshaped:
    """Pair the observations. Each subject must lie within one piece."""
    given = frozenset(name for name, value in options.items() if value is not None)
    if options.get("gaps") == "auto":
        given -= {"gaps"}
    rows, states, options = read_rows(frames, columns, options, weights)
    pairs = rows.map(methodcaller("pairs", states, compared, options))
    del rows
    fractional = np.any(pairs.collect(fractional_ends), axis=0)
    if options.get("ages") == "completed":
        pairs = to_exact_ages(pairs, fractional, columns)
    pairs, gaps, spacing = _settle_time(pairs, columns, options, may_bridge)
    changes = columns.state is not None and looks_like_changes(pairs, spacing.step)
    pairs = pairs.map(apply_spacing, spacing)

    living = gaps.only(LIVING)
    ragged = living.share(np.abs(living.length / spacing.step - 1) > 0.1) > 0.05
    audit = Audit(states, spacing, given, sum_ledgers(pairs.collect(closed_ledger)), ragged)
    if changes:  # the other advice would only make the answer worse
        warn_of_changes(columns)
    else:
        used = gaps if audit.used("pairs") == gaps.total else _gaps(pairs)
        Advice(audit, columns, gaps, used, fractional).give()
    return Reshaped(pairs, audit)


def _gaps(pairs: Shards[Pairs]) -> Gaps:
    return Gaps.merge(pairs.collect(Gaps.of))


def _warn_of_coded_numbers(
    frames: Shards[pd.DataFrame], names: Iterable[Hashable], missing: Any
) -> None:
    doubted = [n for n in dict.fromkeys(names) if n is not None and not is_confirmed(missing, n)]
    if doubted:
        pieces = frames.collect(lambda frame: [outermost(get(frame, name)) for name in doubted])
        for name, values in zip(doubted, zip(*pieces, strict=True), strict=True):
            warn_of_codes(name, np.concatenate(values))


def _settle_time(
    pairs: Shards[Pairs], columns: Columns, options: PanelOptions, may_bridge: bool
) -> tuple[Shards[Pairs], Gaps, Spacing]:
    """The pairs on their lattice, their gaps, and the rules for those."""
    gaps = _gaps(pairs)
    if not gaps.total:
        raise _no_pairs(columns)
    storage = Storage.merge(pairs.collect(lambda piece: Storage.of(piece.start_ages)))
    step = float(options.get("step") or infer_step(gaps, storage))
    lattice = find_lattice(pairs, step, storage)
    pairs = pairs.map(Pairs.on, lattice)
    if lattice.tolerance > 2 * NOISE * step:
        gaps = _gaps(pairs)
    unasked = columns.alive_until is not None and options.get("alive_until") is None
    matched = without_unmatched_follow_up(pairs, gaps, step, unasked)
    if matched is not None:
        pairs, gaps = matched, _gaps(matched)
    return pairs, gaps, settle_spacing(gaps, lattice, storage, options, may_bridge)


def closed_ledger(pairs: Pairs) -> Counter[str]:
    ledger = pairs.ledger.copy()
    ledger["bridged"] = pairs.count(pairs.steps > 1)
    return ledger


def sum_ledgers(ledgers: Iterable[Counter[str]]) -> Counter[str]:
    total: Counter[str] = Counter()
    for ledger in ledgers:
        total.update(ledger)
    return total


def _no_pairs(columns: Columns) -> DtmsError:
    return DtmsError(
        "There is nothing to fit: no subject has two observations with an age and a state, the "
        f"first of them alive. Check columns {listing(columns.names)}; a panel needs one row for "
        "each subject and age (melt a wide table first)."
    )


def _step_between_starts(frames: Shards[pd.DataFrame], columns: Columns) -> float:
    ages = np.unique(np.concatenate(frames.collect(start_ages, columns)))
    step = commonest_step(ages)
    if step is None:
        raise DtmsError(
            "The length of the transitions is not known. Give `step`, or a column 'age_end'."
        )
    warn(
        GridWarning,
        f"With no column 'age_end', each transition is taken to last {step:g}, the spacing of the "
        f"start ages. Pass step={step:g} to confirm, or the right length.",
    )
    return step


def _settle_states(
    pieces: list[Census], columns: Columns, options: PanelOptions, needs_pairs: bool
) -> States:
    column = columns.origin if columns.state is None else columns.state
    counts = sum_ledgers(piece.counts for piece in pieces)
    spelling: dict[str, str] = merge_spellings(counts, column)
    vague = {fold(label) for label in as_list(options.get("unknown"))}
    labels = in_order(label for folded, label in spelling.items() if folded not in vague)
    paired = any(piece.paired for piece in pieces) or columns.alive_until is not None
    if not labels or (needs_pairs and not paired):
        raise _no_pairs(columns)
    check_state_count(len(labels), column)
    absent = [u for u in as_list(options.get("unknown")) if fold(u) not in spelling]
    if absent:
        warn(
            DataWarning,
            f"No row has the `unknown` {agreeing(absent, 'label', 'labels')} {listing(absent)}. "
            f"Check the spelling: column {column!r} holds {listing(labels, 50)}.",
        )
    rankings = [piece.ranking for piece in pieces if piece.counts]
    if rankings[0] is not None and all(ranking == rankings[0] for ranking in rankings):
        labels.sort(key=rankings[0].index)
    moves = [move for piece in pieces for move in piece.moves]
    for piece in pieces:
        moves += [m for tie in piece.ties for m in (tie, tie[::-1]) if is_death(m[1])]
    left = {spelling[fold(a)] for a, b in moves if fold(a) != fold(b)}
    listed, absorbing = options.get("states"), options.get("absorbing")
    if absorbing is None and not any(piece.paired for piece in pieces) and not needs_pairs:
        absorbing = list(filter(is_death, labels))  # a cross-section shows no moves
    if listed is not None:
        listed = [label for label in as_list(listed) if fold(label) not in vague]
    if columns.death_age is not None and absorbing is not None and "dead" in spelling:
        absorbing = [*as_list(absorbing), spelling["dead"]]
    states = settle_states(labels, left, listed, absorbing)
    if listed is None and not is_confirmed(options.get("missing"), column):
        warn_of_codes(column, [*states.living, *filter(_is_small, states.absorbing)])
    return states


def _is_small(label: str) -> bool:
    """Death is often coded 99, and that is no code for missing."""
    return re.fullmatch(r"\d", label) is not None


def audit_table(frame: pd.DataFrame, options: PanelOptions) -> pd.DataFrame:
    check_options(options)
    columns = find_columns(frame, options)
    codes = missing_codes(frame, options.get("missing"), columns, columns.names)
    return reshape(Local(decode(frame, columns, codes)), columns, options).audit.table()


def transition_table(frame: pd.DataFrame, options: PanelOptions) -> pd.DataFrame:
    check_options(options)
    columns = find_columns(frame, options)
    roles = (
        columns.id,
        columns.age,
        columns.age_end,
        columns.state,
        columns.origin,
        columns.destination,
    )
    others = [name for name in dict.fromkeys(column_names(frame)) if name not in roles]
    if frame.columns.has_duplicates:
        repeated = frame.columns[frame.columns.duplicated()].unique()
        raise DtmsError(
            f"Several columns share {agreeing(repeated, 'the name', 'each of the names')} "
            f"{listing(repeated)}. Rename or drop all but one."
        )
    codes = missing_codes(frame, options.get("missing"), columns, column_names(frame))
    frame = decode(frame, columns, codes)
    reshaped = reshape(Local(frame), columns, options, others)
    pairs = only(reshaped.pairs)

    def at_start(name: Hashable) -> pd.Series[Any]:
        return get_rows(frame, name, pairs.row)

    ages = pairs.ages
    if get(frame, columns.age).dtype.kind in "iu" and (ages == ages.round()).all():
        ages = ages.astype(np.int64)
    vague = [text(label) for label in as_list(options.get("unknown"))[:1]]
    labels = pd.Index([*pairs.states.labels, vague[0] if vague else None])
    table: dict[Hashable, object] = {} if columns.id is None else {"id": at_start(columns.id)}
    table["age"], table["age_end"] = ages[pairs.start], ages[pairs.end]
    table["origin"], table["destination"] = labels[pairs.origin], labels[pairs.destination]
    table |= carry_over(frame, others, pairs.row, taken=table)
    result = pd.DataFrame(table)
    if columns.id is None:
        return result
    order = np.argsort(pd.factorize(result["id"], sort=True)[0], kind="stable")
    return result.iloc[order].reset_index(drop=True)
