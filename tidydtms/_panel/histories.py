"""A long panel, one observation a row, sorted into histories and cut into pairs."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tidydtms._core.ages import as_written, is_later
from tidydtms._core.arrays import Array
from tidydtms._core.codes import Coded, distinct, encode_runs, index_type, recode
from tidydtms._core.columns import encode_ages, get, to_numbers
from tidydtms._core.errors import DtmsError, listing
from tidydtms._core.labels import States, age_text, fold
from tidydtms._panel.follow_up import add_ages, read_follow_up
from tidydtms._panel.options import Columns, PanelOptions
from tidydtms._panel.pairs import (
    Census,
    Pairs,
    count_labels,
    encode_states,
    list_moves,
    place,
    state_codes,
    with_copies,
)

DEAD = "dead"
"""The state that `death_age` leads to."""


@dataclass(frozen=True)
class Histories:
    """One entry of each array for each observation, in order of subject and age."""

    frame: pd.DataFrame
    columns: Columns
    ledger: Counter[str]
    row: Array
    subject: Array
    age: Coded
    state: Coded
    follow_up: Array | None = None
    """[subject]: their `alive_until`."""

    def take(self, index: Array) -> Histories:
        return replace(
            self,
            row=self.row[index],
            subject=self.subject[index],
            age=self.age.take(index),
            state=self.state.take(index),
        )

    def without(self, dropped: Array, reason: str) -> Histories:
        count = int(np.count_nonzero(dropped))
        if not count:
            return self
        return replace(self.take(~dropped), ledger=self.ledger + Counter({f"rows {reason}": count}))

    def continued(self) -> Array:
        """Whether each observation but the last is followed by one of the same subject."""
        same: Array = self.subject[1:] == self.subject[:-1]
        return same

    def tied(self) -> Array:
        """Whether each observation but the last is followed by one at the same age."""
        tied: Array = self.continued() & (self.age.codes[1:] == self.age.codes[:-1])
        return tied

    def changes(self, lag: int, at_one_age: bool) -> set[tuple[str, str]]:
        """The states that differ between a subject's rows `lag` apart."""
        state, age = self.state.codes, self.age.codes
        chosen = (self.subject[lag:] == self.subject[:-lag]) & (state[lag:] != state[:-lag])
        first = np.flatnonzero(chosen & ((age[lag:] == age[:-lag]) == at_one_age))
        return list_moves(self.state.values, state[first], state[first + lag])

    def census(self, unknown: Collection[str]) -> Census:
        labels = self.state.values
        vague = np.array([fold(label) in unknown for label in labels], dtype=bool)
        known = self.take(~vague[self.state.codes]) if vague.any() else self
        return Census(
            count_labels(self.state),
            # Where two rows share an age, either may be the one next to the rows around them.
            known.changes(1, False) | (known.changes(2, False) if known.tied().any() else set()),
            known.changes(1, True),
            list(labels) if self.state.ranked else None,
            bool(self.continued().any()),
        )

    def _settled(
        self, states: States, compared: Sequence[Hashable], options: PanelOptions
    ) -> Histories:
        """With the model's codes for states. Rows that share an age must agree in the `compared` columns."""
        codes = recode(self.state.codes, state_codes(self.state.values, states))
        labels = pd.Index([*states.labels, "alive"], dtype=object)
        rows = replace(self, state=Coded(codes, labels))
        if options.get("ages") == "completed":
            rows = _one_visit_a_year(rows, states)
        rows = _settle_ties(rows, states, compared)
        return _cut_after_absorption(rows, states)

    def visits(self, states: States, compared: Sequence[Hashable], options: PanelOptions) -> Pairs:
        """Each observation of a living state, as a pair with itself."""
        rows = self._settled(states, compared, options)
        rows = rows.take(rows.state.codes < len(states.living))
        ages, age, state = rows.age.values.to_numpy(), rows.age.codes, rows.state.codes
        return with_copies(
            Pairs(
                self.frame,
                self.columns,
                states,
                ages,
                rows.ledger,
                rows.row,
                rows.subject,
                age,
                age,
                state,
                state,
            )
        )

    def pairs(self, states: States, compared: Sequence[Hashable], options: PanelOptions) -> Pairs:
        rows = self._settled(states, compared, options)
        if rows.follow_up is not None and states.absorbing:
            rows = _with_closing_rows(rows, rows.follow_up, states)
        rows = _pass_over_unknown(rows, len(states.labels))
        paired, state = rows.continued(), rows.state.codes
        first = np.append(True, ~paired)[: len(state)]
        ledger = rows.ledger.copy()
        ledger["rows first"] = int(np.count_nonzero(first))
        ledger["deaths first"] = int(np.count_nonzero(state[first] >= len(states.living)))
        ledger["survivors"] = ledger["rows first"] - int(
            np.count_nonzero(state >= len(states.living))
        )
        pairs = Pairs(
            self.frame,
            self.columns,
            states,
            rows.age.values.to_numpy(),
            ledger,
            row=rows.row[:-1][paired],
            subject=rows.subject[:-1][paired],
            start=rows.age.codes[:-1][paired],
            end=rows.age.codes[1:][paired],
            origin=state[:-1][paired],
            destination=state[1:][paired],
        )
        return with_copies(pairs)

    def where(self, index: Array) -> str:
        age = age_text(self.age.values[self.age.codes[index[0]]])
        return f"{place(self.frame, self.columns, self.row[index])}; first at age {age}"


def read_histories(frame: pd.DataFrame, columns: Columns) -> Histories:
    state = encode_states(get(frame, columns.state), columns.state)
    rows = Histories(
        frame,
        columns,
        Counter(rows=len(frame)),
        state=state,
        age=encode_ages(get(frame, columns.age), columns.age),
        subject=encode_runs(get(frame, columns.id)).codes,
        row=np.arange(len(frame), dtype=index_type(len(frame))),
    )
    rows = replace(rows, follow_up=read_follow_up(frame, columns, rows.subject))
    if columns.death_age is not None:
        rows = _with_death_rows(rows)
    rows = rows.without(rows.state.codes < 0, "without state")
    placeless = (rows.subject < 0) | (rows.age.codes < 0)
    if placeless.any():
        lost = count_labels(rows.state.take(placeless))
        rows = replace(
            rows, ledger=rows.ledger + Counter({f"lost {fold(k)}": n for k, n in lost.items()})
        )
    rows = rows.without(placeless, "without place")
    return _sorted(rows)


def _sorted(rows: Histories) -> Histories:
    subject, age = rows.subject, rows.age.codes
    if ((subject[1:] > subject[:-1]) | (rows.continued() & (age[1:] >= age[:-1]))).all():
        return rows
    age_bits, row_bits = len(rows.age.values).bit_length(), len(subject).bit_length()
    key = subject.astype(np.int64)
    key <<= age_bits
    key |= age
    if int(subject.max()).bit_length() + age_bits + row_bits > 63:
        return rows.take(np.argsort(key, kind="stable"))
    # Sorting packed numbers is several times faster than an argsort, and needs no gather after it.
    order = np.arange(len(key), dtype=index_type(1 << row_bits))
    key <<= row_bits
    key |= order
    key.sort()
    age, subject = np.empty_like(age), np.empty_like(subject)
    for out, bits in ((order, row_bits), (age, age_bits)):
        np.bitwise_and(key, (1 << bits) - 1, out=out, casting="unsafe")
        key >>= bits
    subject[:] = key
    del key
    untouched = rows.ledger.keys() == {"rows"}
    return replace(
        rows,
        row=order if untouched else rows.row[order],
        subject=subject,
        age=Coded(age, rows.age.values),
        state=rows.state.take(order),
    )


def _with_death_rows(rows: Histories) -> Histories:
    name = rows.columns.death_age
    death = as_written(to_numbers(get(rows.frame, name), name))
    given = np.flatnonzero(~np.isnan(death) & (rows.subject >= 0))
    _, first, owner = np.unique(rows.subject[given], return_index=True, return_inverse=True)
    added = given[first]
    clash = given[death[given] != death[added][owner]]
    if len(clash):
        raise DtmsError(
            f"Column {name!r} gives a subject more than one age at death "
            f"({place(rows.frame, rows.columns, clash)}). Keep one for each."
        )
    dated = _not_before_last_row(rows, rows.subject[added], death[added])
    ages, table, codes = add_ages(rows.age.values.to_numpy(), dated)
    labels = list(rows.state.values)
    dead = next((i for i, label in enumerate(labels) if fold(label) == DEAD), len(labels))
    return replace(
        rows,
        ledger=rows.ledger + Counter({"rows from death_age": len(added)}),
        row=np.append(rows.row, added),
        subject=np.append(rows.subject, rows.subject[added]),
        age=Coded(np.append(recode(rows.age.codes, table), codes), pd.Index(ages)),
        state=Coded(
            np.append(rows.state.codes, np.full(len(added), dead, np.int16)),
            pd.Index([*labels, DEAD][: max(dead + 1, len(labels))], dtype=object),
            rows.state.ranked,
        ),
    )


def _not_before_last_row(rows: Histories, subjects: Array, ages: Array) -> Array:
    """The subjects' ages, raised to that of their last row where only their storage is below it."""
    placed = (rows.subject >= 0) & (rows.age.codes >= 0) & (rows.state.codes >= 0)
    code = np.full(int(rows.subject.max(initial=0)) + 1, -1)
    np.maximum.at(code, rows.subject[placed], rows.age.codes[placed])
    known = rows.age.values.to_numpy()
    last = np.append(known, -np.inf)[code[subjects]]
    return np.where((ages < last) & ~is_later(last, ages, [known, ages]), last, ages)


def _with_closing_rows(rows: Histories, until: Array, states: States) -> Histories:
    """Add a row in an unknown state at the end of each survivor's follow-up."""
    last = np.flatnonzero(np.append(~rows.continued(), True)[: len(rows.row)])
    state, known = rows.state.codes[last], rows.age.values.to_numpy()
    survives = (state < len(states.living)) | (state == len(states.labels))
    limit, end = until[rows.subject[last]], known[rows.age.codes[last]]
    before = known[rows.age.codes[last - 1]]  # the last visit of those who die
    ledger = Counter({"follow-up unusable": int(np.sum(survives & (limit <= end - 1)))})
    beyond = is_later(limit, before, [until, known]) & is_later(end, limit, [until, known])
    ledger["deaths after follow-up"] = int(np.sum(~survives & beyond))
    last = last[survives]
    last = last[is_later(until[rows.subject[last]], known[rows.age.codes[last]], [until, known])]
    ages, table, codes = add_ages(known, until[rows.subject[last]])
    age = np.insert(recode(rows.age.codes, table).astype(index_type(len(ages))), last + 1, codes)
    return replace(
        rows,
        ledger=rows.ledger + ledger + Counter({"rows from alive_until": len(last)}),
        row=np.insert(rows.row, last + 1, rows.row[last]),
        subject=np.insert(rows.subject, last + 1, rows.subject[last]),
        age=Coded(age, pd.Index(ages)),
        state=Coded(np.insert(rows.state.codes, last + 1, len(states.labels)), rows.state.values),
    )


def _one_visit_a_year(rows: Histories, states: States) -> Histories:
    """Two visits can fall in one completed year of age. The first in the frame stands for both."""
    visits = np.flatnonzero(rows.state.codes < len(states.living))
    later = np.zeros(len(rows.row), dtype=bool)
    later[visits[1:]] = rows.take(visits).tied()
    return rows.without(later, "same year")


def _settle_ties(rows: Histories, states: States, compared: Sequence[Hashable]) -> Histories:
    """Put a death after the living row of its age, and drop repeated rows."""
    tied = rows.tied()
    if not tied.any():
        return rows
    living, vague = len(states.living), len(states.labels)
    involved = np.flatnonzero(np.append(tied, False) | np.append(False, tied))
    state = rows.state.codes[involved]
    rank = np.where(state == vague, living - 0.5, state)
    order = np.arange(len(rows.row))
    order[involved] = involved[np.lexsort((rank, rows.age.codes[involved], rows.subject[involved]))]
    rows = rows.take(order)
    before, after = rows.state.codes[:-1], rows.state.codes[1:]
    clash = np.flatnonzero(tied & (before != after) & (after < living))
    if len(clash):
        found = listing(states.labels[i] for i in (before[clash[0]], after[clash[0]]))
        raise DtmsError(
            f"Column {rows.columns.state!r} has two living states at one age ({rows.where(clash)}: "
            f"{found}). Keep one row for each subject and age, or record ages more finely."
        )
    repeated = tied & (before == after)
    twins = np.flatnonzero(repeated & (before < living))
    both = rows.row[np.append(twins, twins + 1)]
    for name in compared:
        value = distinct([get(rows.frame, name).iloc[both]])[0]
        clash = twins[value[: len(twins)] != value[len(twins) :]]
        if len(clash):
            raise DtmsError(
                f"Rows of one subject at one age differ in column {name!r} ({rows.where(clash)}). "
                "Keep one row for each subject and age."
            )
    if rows.columns.death_age is not None:  # a death row that `death_age` confirms is no duplicate
        repeated &= (before < living) | (before == vague)
    return rows.without(np.append(False, repeated), "duplicate")


def _cut_after_absorption(rows: Histories, states: States) -> Histories:
    before, after = rows.state.codes[:-1], rows.state.codes[1:]
    beyond = rows.continued() & (before >= len(states.living)) & (before < len(states.labels))
    wrong = np.flatnonzero(beyond & (before != after))
    if len(wrong):
        first, then = (rows.state.values[codes[wrong[0]]] for codes in (before, after))
        source = "" if rows.columns.death_age is None else f" and {rows.columns.death_age!r}"
        raise DtmsError(
            f"There is life after absorption: {first!r} is followed by {then!r} "
            f"({rows.where(wrong)}). Correct column {rows.columns.state!r}{source}, or say in "
            "`absorbing` which states really are final."
        )
    return rows.without(np.append(False, beyond), "after absorption")


def _pass_over_unknown(rows: Histories, vague: int) -> Histories:
    """Keep an unknown state only as a subject's last row, after a known one."""
    rows = rows.without(np.append(rows.continued(), False) & (rows.state.codes == vague), "unknown")
    closing = np.append(False, rows.continued() & ~rows.tied())
    return rows.without(~closing & (rows.state.codes == vague), "unknown")
