"""Read a frame whose rows are transitions already, each with an origin and a destination."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from tidydtms._core.ages import as_written
from tidydtms._core.arrays import Array
from tidydtms._core.codes import Coded, encode_runs, recode
from tidydtms._core.columns import encode_ages, get, to_numbers
from tidydtms._core.errors import DtmsError
from tidydtms._core.labels import States, fold
from tidydtms._panel.options import Columns, PanelOptions
from tidydtms._panel.pairs import (
    Census,
    Pairs,
    Rows,
    count_labels,
    encode_states,
    is_last,
    list_moves,
    place,
    read_copies,
    read_follow_up,
)


class ReadyMade(Rows):
    """Rows that are transitions. The destination is missing in those that close follow-up."""

    def census(self, unknown: Collection[str]) -> Census:
        """Count the labels and list the moves. `unknown` holds the folded `unknown` labels."""
        labels, codes = self.state.values, self.state.codes
        codes = np.where(codes < 0, codes[0], codes)  # a closing row shows no move
        moves = list_moves(labels, codes[0], codes[1])
        return Census(
            counts=count_labels(Coded(codes.ravel(), labels)),
            moves={move for move in moves if not any(fold(label) in unknown for label in move)},
            ties=set(),
            ranking=list(labels) if self.state.ranked else None,
            paired=len(self.row) > 0,
        )

    def visits(self, states: States, compared: Sequence[Hashable], options: PanelOptions) -> Pairs:
        """Return the start of each transition as a pair with itself, for `prevalence`."""
        pairs = self.pairs(states, compared, {**options, "alive_until": None})
        return replace(pairs, end=pairs.start, destination=pairs.origin)

    def pairs(self, states: States, compared: Sequence[Hashable], options: PanelOptions) -> Pairs:
        """Return the transitions that start in a living state, and any closing pairs.

        Repeated rows are separate transitions here, so no column is `compared`. Closing pairs are
        added only if the user names `alive_until`.
        """
        living, unknown = len(states.living), len(states.labels)
        rows = self.in_states(states)
        rows = rows.without(rows.state.codes[0] == unknown, "unknown")
        origin, destination = rows.state.codes
        wrong = (origin >= living) & (destination != origin)
        if wrong.any():
            raise DtmsError(
                "There is life after absorption: a transition leaves "
                f"{states.labels[origin[wrong][0]]!r} "
                f"({place(self.frame, self.columns, rows.row[wrong])}). Correct column "
                f"{self.columns.origin!r}, or say in `absorbing` which states really are final."
            )
        wrong = self.age.codes[1] < self.age.codes[0]
        if wrong.any():
            raise DtmsError(
                f"Column {self.columns.age_end!r} is below {self.columns.age!r} "
                f"({place(self.frame, self.columns, self.row[wrong])}). Correct the ages."
            )
        rows = rows.without(origin >= living, "after absorption")
        if rows.follow_up is not None and options.get("alive_until") is not None:
            assert rows.subject is not None
            survivors = np.flatnonzero(is_last(rows.subject) & (rows.state.codes[1] < living))
            rows = rows.with_closing_rows(survivors, states)
        pairs = rows.as_pairs(states, [rows.row, rows.subject, *rows.age.codes, *rows.state.codes])
        pairs.ledger["survivors"] = int(np.count_nonzero(pairs.last & ~pairs.died))
        return pairs


def read_ready_made(frame: pd.DataFrame, columns: Columns, step: float | None) -> ReadyMade:
    """Code and sort the complete rows. Without a column `age_end`, each lasts one `step`."""
    ends = [encode_states(frame, name) for name in (columns.origin, columns.destination)]
    # The labels take their order from the categorical column with the most categories.
    ranked = sorted((end for end in ends if end.ranked), key=lambda end: -len(end.values))
    ordered = dict.fromkeys(label for end in [*ranked, *ends] for label in end.values)
    labels = pd.Index(list(ordered), dtype=object)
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
    if columns.alive_until is not None and columns.age_end is not None:
        # transitions() writes a closing pair with no destination, ending at `alive_until` or,
        # under ages="completed", half a year after it.
        until = as_written(to_numbers(get(frame, columns.alive_until), columns.alive_until))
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
        frame=frame,
        columns=columns,
        ledger=ledger,
        row=row,
        subject=None if subject is None else subject[row],
        age=Coded(age.take(row, axis=1), pd.Index(ages)),
        state=Coded(state.take(row, axis=1), labels, ranked=bool(ranked)),
        follow_up=read_follow_up(frame, columns, subject),
    )


def start_ages(frame: pd.DataFrame, columns: Columns) -> Array:
    """Return the distinct ages at which the frame's transitions start."""
    coded = encode_ages(get(frame, columns.age), columns.age)
    ages: Array = coded.values.to_numpy()[np.unique(coded.codes[coded.codes >= 0])]
    return ages
