"""Pairs of successive observations: what both forms of input turn into."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from tidydtms._core.ages import Lattice
from tidydtms._core.arrays import Array
from tidydtms._core.codes import Coded, combine, encode, recode, tally
from tidydtms._core.columns import get, to_numbers
from tidydtms._core.errors import DtmsError, agreeing, listing
from tidydtms._core.labels import States, check_state_count, fold, text
from tidydtms._panel.options import Columns

LIVING, DEATH, UNKNOWN = range(3)
"""How a pair ends."""
_MOST_SPELLINGS = 1000


@dataclass(frozen=True)
class Pairs:
    """One entry of each array for each pair, in order of subject and age."""

    frame: pd.DataFrame
    columns: Columns
    states: States
    ages: Array
    """The distinct ages, rising. `start` and `end` are positions in it."""
    ledger: Counter[str]
    """What became of the rows so far; `audit` lists the keys."""
    row: Array
    """The frame's row at the start of the pair."""
    subject: Array | None
    start: Array
    end: Array
    origin: Array
    destination: Array
    """A state, or the number of states for "alive, state unknown"."""
    copies: Array | None = None
    steps: Array = field(default_factory=lambda: np.empty(0, np.int16))
    """Filled in once the step is known, as are the next two unless all pairs are plain steps."""
    window: Array | None = None
    """A row of `windows`."""
    windows: Array = field(default_factory=lambda: np.empty((0, 2)))
    """[window, since or until]: the steps from the start between which absorption may happen."""

    def __len__(self) -> int:
        return len(self.row)

    @property
    def ending(self) -> Array:
        kinds = [LIVING] * len(self.states.living) + [DEATH] * len(self.states.absorbing)
        return recode(self.destination, [*kinds, UNKNOWN])

    @property
    def start_ages(self) -> Array:
        """The distinct ages at which pairs start. Deaths may be dated more finely."""
        starts: Array = self.ages[tally(self.start, len(self.ages)) > 0]
        return starts

    @property
    def last(self) -> Array:
        """Whether each pair is its subject's last. Without subjects, none is known to be."""
        if self.subject is None:
            return np.zeros(len(self), dtype=bool)
        return np.append(self.subject[1:] != self.subject[:-1], True)[: len(self)]

    def on(self, lattice: Lattice) -> Pairs:
        return replace(self, ages=lattice.snap(self.ages)) if lattice.tolerance else self

    def count(self, chosen: Array | None = None) -> int:
        """How many transitions the chosen pairs stand for."""
        if self.copies is None:
            return len(self) if chosen is None else int(np.count_nonzero(chosen))
        return int(self.copies.sum() if chosen is None else self.copies[chosen].sum())

    def take(self, index: Array | slice) -> Pairs:
        names = (
            "row",
            "subject",
            "start",
            "end",
            "origin",
            "destination",
            "copies",
            "steps",
            "window",
        )
        held = {name: getattr(self, name) for name in names}
        return replace(self, **{n: a[index] for n, a in held.items() if a is not None and len(a)})

    def without(self, dropped: Array, reason: str) -> Pairs:
        """Leave pairs out, and enter them in the ledger."""
        if not dropped.any():
            return self
        ledger = self.ledger.copy()
        ledger[f"pairs {reason}"] += self.count(dropped)
        ledger[f"deaths {reason}"] += self.count(dropped & (self.ending == DEATH))
        if self.subject is not None:  # these cannot distort the histories of the others
            gone = (
                dropped
                & ~(tally(self.subject[~dropped], int(self.subject.max()) + 1) > 0)[self.subject]
            )
            ledger[f"subjects' pairs {reason}"] += self.count(gone)
            ledger[f"subjects' deaths {reason}"] += self.count(gone & (self.ending == DEATH))
        return replace(self.take(~dropped), ledger=ledger)

    def spans(self) -> tuple[Array, Array, Array]:
        """Each pair's number among the distinct spans of age; and each span's gap and ending."""
        ending, size = self.ending, len(self.ages)
        span, example = combine([(self.start, size), (self.end, size), (ending, 3)])
        return span, self.ages[self.end[example]] - self.ages[self.start[example]], ending[example]

    def place(self, rows: Array) -> str:
        return place(self.frame, self.columns, rows)


def place(frame: pd.DataFrame, columns: Columns, rows: Array) -> str:
    """Where some rows are, for a message."""
    if columns.id is None:
        return f"{agreeing(rows, 'row', 'rows')} {listing(frame.index[rows[:6]])}"
    ids = dict.fromkeys(get(frame, columns.id).iloc[rows[:1000]])
    return f"{columns.id} {listing(ids)}"


def read_copies(frame: pd.DataFrame, columns: Columns, rows: Array) -> Array | None:
    if columns.counts is None:
        return None
    copies = to_numbers(get(frame, columns.counts).iloc[rows], columns.counts)
    wrong = ~((copies >= 0) & (copies == np.round(copies)))
    if wrong.any():
        raise DtmsError(
            f"Column {columns.counts!r} must hold whole numbers from 0 up, but has "
            f"{listing(np.unique(copies[wrong]))} ({place(frame, columns, rows[wrong])}). "
            "Correct it; sampling weights go in `weights`."
        )
    return copies


def with_copies(pairs: Pairs) -> Pairs:
    """Attach the `counts` column, and open the ledger of pairs and deaths."""
    ledger, listed = pairs.ledger.copy(), len(pairs)
    pairs = replace(pairs, copies=read_copies(pairs.frame, pairs.columns, pairs.row))
    if pairs.copies is not None:
        pairs = pairs.take(pairs.copies > 0)
    ledger["pairs"] = pairs.count()
    ledger["rows from counts"] = pairs.count() - listed
    ledger["deaths"] = pairs.count(pairs.ending == DEATH) + ledger["deaths first"]
    return replace(pairs, ledger=ledger)


def encode_states(column: pd.Series[Any], name: Hashable) -> Coded:
    """Code a state column by the labels that occur in it, as text."""
    coded = encode(column)
    used = np.arange(len(coded.values))
    if coded.ranked or isinstance(coded.values, pd.RangeIndex):  # only these list unused values
        used = np.flatnonzero(tally(coded.codes + 1, len(coded.values) + 1)[1:])
    if len(used) > _MOST_SPELLINGS:
        check_state_count(len(used), name)
    if coded.ranked:  # unused categories stay, so that every piece of the data has one order
        return Coded(coded.codes, pd.Index(map(text, coded.values), dtype=object), ranked=True)
    table = np.full(len(coded.values), -1)
    table[used] = np.arange(len(used))
    return Coded(recode(coded.codes, table), pd.Index(map(text, coded.values[used]), dtype=object))


def state_codes(labels: Iterable[str], states: States) -> list[int]:
    """Each label's state; labels that are no state mean "alive, state unknown"."""
    known = {fold(label): i for i, label in enumerate(states.labels)}
    return [known.get(fold(label), len(known)) for label in labels]


@dataclass(frozen=True)
class Census:
    """What one piece of the data says about its states."""

    counts: Counter[str]
    moves: set[tuple[str, str]]
    ties: set[tuple[str, str]]
    """States that a subject has at one age, in unknown order."""
    ranking: Sequence[str] | None
    paired: bool
    """Whether any subject is observed twice."""


def count_labels(state: Coded) -> Counter[str]:
    counts: Counter[str] = Counter()
    for label, count in zip(state.values, tally(state.codes, len(state.values)), strict=True):
        counts[label] += int(count)
    return +counts


def list_moves(labels: pd.Index[Any], origin: Array, destination: Array) -> set[tuple[str, str]]:
    example = combine([(origin, len(labels)), (destination, len(labels))])[1]
    return set(zip(labels[origin[example]], labels[destination[example]], strict=True))
