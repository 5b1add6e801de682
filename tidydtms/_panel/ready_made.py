"""Input whose rows are transitions already."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tidydtms._core.ages import as_written
from tidydtms._core.arrays import Array
from tidydtms._core.codes import Coded, encode_runs, recode
from tidydtms._core.columns import encode_ages, get, to_numbers
from tidydtms._core.errors import DtmsError
from tidydtms._core.labels import States, fold
from tidydtms._panel.follow_up import close_transitions, read_follow_up
from tidydtms._panel.options import Columns, PanelOptions
from tidydtms._panel.pairs import (
    LIVING,
    Census,
    Pairs,
    count_labels,
    encode_states,
    list_moves,
    place,
    read_copies,
    state_codes,
    with_copies,
)


@dataclass(frozen=True)
class ReadyMade:
    """One entry of each array for each complete row; `state` and `age` are [end, row]."""

    frame: pd.DataFrame
    columns: Columns
    ledger: Counter[str]
    row: Array
    subject: Array | None
    age: Coded
    state: Coded
    """The destination is missing in rows that close follow-up."""
    follow_up: Array | None

    def census(self, unknown: Collection[str]) -> Census:
        labels, codes = self.state.values, self.state.codes
        codes = np.where(codes < 0, codes[0], codes)  # a closing row shows no move
        moves = {
            (origin, destination)
            for origin, destination in list_moves(labels, codes[0], codes[1])
            if fold(origin) not in unknown and fold(destination) not in unknown
        }
        counts = count_labels(Coded(codes.ravel(), labels))
        ranking = list(labels) if self.state.ranked else None
        return Census(counts, moves, set(), ranking, paired=len(self.row) > 0)

    def visits(self, states: States, compared: Sequence[Hashable], options: PanelOptions) -> Pairs:
        """Each transition's start, as a pair with itself."""
        pairs = self.pairs(states, compared, {**options, "alive_until": None})
        return replace(pairs, end=pairs.start, destination=pairs.origin)

    def pairs(self, states: States, compared: Sequence[Hashable], options: PanelOptions) -> Pairs:
        """Repeated rows are separate transitions here, so nothing is `compared`."""
        origin, destination = recode(self.state.codes, state_codes(self.state.values, states))
        destination[destination < 0] = len(states.labels)
        start, end = self.age.codes
        vague = origin == len(states.labels)
        absorbed = (origin >= len(states.living)) & ~vague
        wrong = absorbed & (destination != origin)
        if wrong.any():
            raise DtmsError(
                f"There is life after absorption: a transition leaves "
                f"{states.labels[origin[wrong][0]]!r} "
                f"({place(self.frame, self.columns, self.row[wrong])}). Correct column "
                f"{self.columns.origin!r}, or say in `absorbing` which states really are final."
            )
        wrong = end < start
        if wrong.any():
            raise DtmsError(
                f"Column {self.columns.age_end!r} is below {self.columns.age!r} "
                f"({place(self.frame, self.columns, self.row[wrong])}). Correct the ages."
            )
        ledger = self.ledger.copy()
        ledger["rows unknown"] = int(vague.sum())
        ledger["rows after absorption"] = int(absorbed.sum())
        pairs = Pairs(
            self.frame,
            self.columns,
            states,
            self.age.values.to_numpy(),
            ledger,
            self.row,
            self.subject,
            start,
            end,
            origin,
            destination,
        )
        pairs = pairs.take(~(vague | absorbed))
        if self.follow_up is not None and options.get("alive_until") is not None:
            pairs = close_transitions(pairs, self.follow_up)
        pairs.ledger["survivors"] = pairs.count(pairs.last & (pairs.ending == LIVING))
        return with_copies(pairs)


def read_ready_made(frame: pd.DataFrame, columns: Columns, step: float | None) -> ReadyMade:
    """`step` gives the length of the transitions where the frame has no `age_end`."""
    ends = [encode_states(get(frame, n), n) for n in (columns.origin, columns.destination)]
    ranked = [end for end in ends if end.ranked]
    by_size = sorted(ranked, key=lambda end: -len(end.values))
    labels = pd.Index(
        [*dict.fromkeys(v for e in [*by_size, *ends] for v in e.values)], dtype=object
    )
    state = np.stack([recode(end.codes, labels.get_indexer(end.values)) for end in ends])

    start = encode_ages(get(frame, columns.age), columns.age)
    if columns.age_end is None:
        assert step is not None
        end = Coded(start.codes, start.values + step)
    else:
        end = encode_ages(get(frame, columns.age_end), columns.age_end)
    ages = np.union1d(start.values, end.values)
    age = np.stack([recode(a.codes, np.searchsorted(ages, a.values)) for a in (start, end)])

    subject = None if columns.id is None else encode_runs(get(frame, columns.id)).codes
    stated = (state >= 0).all(axis=0)
    follow_up = None if subject is None else read_follow_up(frame, columns, subject)
    if columns.alive_until is not None and columns.age_end is not None:
        until = as_written(to_numbers(get(frame, columns.alive_until), columns.alive_until))
        # As transitions() writes closing pairs; it adds half a year to completed ages.
        reaches = (until >= ages[age[1]] - 1e-3) | (until + 0.5 == ages[age[1]])
        stated |= (state[0] >= 0) & reaches
    placed = stated & (age >= 0).all(axis=0) & (True if subject is None else subject >= 0)
    row = np.flatnonzero(placed)
    ledger = Counter(rows=len(frame))
    ledger["rows without state"] = int((~stated).sum())
    ledger["rows without place"] = int(stated.sum()) - len(row)
    copies = read_copies(frame, columns, row)
    if copies is not None:
        ledger["rows of count 0"] = int((copies == 0).sum())
        row = row[copies > 0]
    if subject is not None:
        row = row[np.lexsort((age[0, row], subject[row]))]
    return ReadyMade(
        frame,
        columns,
        ledger,
        row,
        None if subject is None else subject[row],
        Coded(age[:, row], pd.Index(ages)),
        Coded(state[:, row], labels, bool(ranked)),
        follow_up,
    )


def start_ages(frame: pd.DataFrame, columns: Columns) -> Array:
    coded = encode_ages(get(frame, columns.age), columns.age)
    ages: Array = coded.values.to_numpy()[np.unique(coded.codes[coded.codes >= 0])]
    return ages
