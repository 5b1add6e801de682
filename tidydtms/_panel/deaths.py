"""The deaths in a `death_age` column: which state they enter, and the rows that they add."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Hashable, Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tidydtms._core.ages import as_written, is_later
from tidydtms._core.arrays import Array
from tidydtms._core.codes import Coded, recode
from tidydtms._core.columns import get, outlying_codes, to_numbers
from tidydtms._core.errors import DtmsError
from tidydtms._core.labels import as_list, fold, is_death, is_number, mentions_death, text
from tidydtms._panel.histories import Histories
from tidydtms._panel.notices import Harm, Notice
from tidydtms._panel.options import PanelOptions
from tidydtms._panel.pairs import add_ages, count_labels, place

DEAD = "dead"
"""The state that `death_age` leads to, unless the panel has one of its own."""
_STRAY = 0.02
"""The share of a death state's rows that may come before their `death_age` by mistake."""
_FEWEST = 5
"""So many rows at their `death_age` are no coincidence. A single visit on that day may be."""


@dataclass(frozen=True)
class DeathStates:
    """The states that dated deaths enter."""

    causes: frozenset[str]
    """The folded labels of the panel's own death rows."""
    default: str
    """The state of a dated death that has no such row."""
    is_new: bool
    """Whether no row of the panel has that state."""


def may_mean_death(label: str) -> bool:
    """Return whether a label speaks of death, or is a mere code such as 3 or "D"."""
    return is_number(label) or len(label.strip()) <= 2 or mentions_death(label)


def time_labels(rows: Histories) -> dict[str, Counter[str]]:
    """Count the labels of all rows, and of those that lie in each way to their `death_age`."""
    death = _death_ages(rows)[0][rows.subject]
    age, before, after = _compare(rows, death)
    chosen = {
        "all": np.ones(len(age), dtype=bool),
        "dated": ~np.isnan(death),
        "timed": ~np.isnan(death + age),
        "before": before,
        "after": after,
    }
    stated = rows.state.codes >= 0
    return {key: count_labels(rows.state.take(mask & stated)) for key, mask in chosen.items()}


def _compare(rows: Histories, death: Array) -> tuple[Array, Array, Array]:
    """Return each row's age, and whether it is before or after its entry of `death`.

    A row in the completed year of the death is neither.
    """
    known = rows.age.values.to_numpy()
    age, stored = np.append(known, np.nan)[rows.age.codes], [known, death[~np.isnan(death)]]
    before = is_later(death, age, stored) & (age != np.floor(death))
    return age, before, is_later(age, death, stored)


def settle_deaths(pieces: list[dict[str, Counter[str]]], options: PanelOptions) -> DeathStates:
    """Decide which labels are deaths, from the `time_labels` of all pieces and from the options.

    A label is one if it says so, or if its rows come at or after their `death_age`. Failing such
    labels, it is the only one in `absorbing`, or one in `absorbing` or `states` that no row has,
    provided that it may mean death. "emigrated" in `absorbing` is thus a state beside "dead".
    """
    counts: dict[str, Counter[str]] = {key: Counter() for key in pieces[0]}
    for piece in pieces:
        for key, labels in piece.items():
            for label, count in labels.items():
                counts[key][fold(label)] += count
    spelled = sum((piece["all"] for piece in pieces), Counter[str]())
    seen = _by_fold(label for label, _ in reversed(spelled.most_common()))
    absorbing, unknown = (_by_fold(as_list(options.get(key))) for key in ("absorbing", "unknown"))
    named = _by_fold(as_list(options.get("states"))) | absorbing

    def is_cause(label: str) -> bool:
        dated, timed, before, after = (
            counts[key][label] for key in ("dated", "timed", "before", "after")
        )
        if options.get("absorbing") is not None:
            # A few emigrants may die in the year in which they leave, but most do not.
            fitting = dated - before
            enough = may_mean_death(label) or fitting >= min(_FEWEST, counts["all"][label] / 2)
            is_timely = enough and fitting > dated / 3
            return label == DEAD or (label in absorbing and (is_death(label) or is_timely))
        enough = timed >= (1 if may_mean_death(label) else _FEWEST)
        return is_death(label) or after > timed / 2 or (enough and before <= _STRAY * timed)

    causes = [label for label in seen if label not in unknown and is_cause(label)]
    unseen = [label for label in named if label not in seen | unknown]
    likely = [label for label in unseen or absorbing if may_mean_death(label)]
    if len(absorbing) > 1 and not unseen:  # beside another final state, a code could be either
        likely = list(filter(mentions_death, likely))
    # A named "dead" wins, then the labels whose rows are deaths, then a name that may mean death.
    candidates = [DEAD] if DEAD in named else causes or likely
    default = candidates[0] if len(candidates) == 1 else DEAD
    if len(candidates) > 1:  # the final states are causes of death, even those with no date
        causes += list(absorbing)
    return DeathStates(
        frozenset([*causes, default]), (named | seen).get(default, default), default not in seen
    )


def _by_fold(labels: Iterable[object]) -> dict[str, str]:
    return {fold(label): text(label) for label in labels}


def with_death_rows(rows: Histories, states: DeathStates, rule: str | None) -> Histories:
    """Append a death row for each subject who has a `death_age`, and mark those who have none.

    A subject's own death row gives the state. The date wins over that row's age, unless the
    row comes before it. `rule` is the option `deaths`.
    """
    death, added = _death_ages(rows)
    subjects, labels = rows.subject[added], list(rows.state.values)
    if fold(states.default) not in map(fold, labels):
        labels.append(states.default)
    is_dead = _among(labels, states.causes)[rows.state.codes] & (rows.subject >= 0)
    cause = np.full(len(death), list(map(fold, labels)).index(fold(states.default)), np.int16)
    cause[rows.subject[is_dead]] = rows.state.codes[is_dead]
    dated = ~np.isnan(death)[rows.subject]
    if rule != "exact":
        rows = _mark_undated(rows, death, is_dead, every_state=rule == "wave")
    dates = _not_before_last_row(rows.take(~is_dead), subjects, death[subjects])
    age, before, _ = _compare(rows, death[rows.subject])
    # Own rows at or after the date go as repeats. Those that would not sort after it must go now.
    sorts_before_date = is_dead & dated & ~before & ~(age >= death[rows.subject])
    early = len(np.unique(rows.subject[is_dead & before]))
    rows = rows.without(sorts_before_date, "after absorption").noting(
        {"deaths before their date": early}
    )
    ages, table, codes = add_ages(rows.age.values.to_numpy(), dates)
    state = np.append(rows.state.codes, cause[subjects])
    return replace(
        rows.noting({"rows from death_age": len(added)}),
        row=np.append(rows.row, added),
        subject=np.append(rows.subject, subjects),
        age=Coded(np.append(recode(rows.age.codes, table), codes), pd.Index(ages)),
        state=Coded(state, pd.Index(labels, dtype=object), rows.state.ranked),
    )


def _mark_undated(rows: Histories, death: Array, is_dead: Array, every_state: bool) -> Histories:
    """Mark the subjects with a death row and no date, and note what speaks against that reading.

    With `every_state`, any absorbing state counts as a death. Otherwise the ledger counts the rows
    that stay exact by their label, and the dated death rows by whether they are at their date.
    """
    own = death[rows.subject]
    speaks = np.array([*map(mentions_death, rows.state.values), False])[rows.state.codes]
    lacking = np.isnan(own) & (rows.subject >= 0) & (rows.state.codes >= 0)
    marked = lacking & (every_state | is_dead | speaks)
    undated = np.zeros(len(death), dtype=bool)
    undated[rows.subject[marked]] = True
    counts: Counter[str] = Counter()
    for label, count in count_labels(rows.state.take(lacking & ~marked)).items():
        counts[f"unmarked {fold(label)}"] += count
    age, before, after = _compare(rows.take(is_dead), own[is_dead])
    counts["dated rows"] = int(np.count_nonzero(~np.isnan(age + own[is_dead])))
    counts["dated rows elsewhere"] = int(np.count_nonzero(before | after))
    return replace(rows.noting(counts), undated=undated if undated.any() else None)


def count_death_ages(rows: Histories) -> pd.Series[int]:
    """Count the subjects who have each age at death."""
    return pd.Series(_death_ages(rows)[0]).value_counts()


def doubt_of_shared_age(pieces: list[pd.Series[int]], name: Hashable) -> list[Notice]:
    """Question a high age at death that far more subjects have than any other.

    `pieces` holds the `count_death_ages` of each piece. A plain code such as 999 is left to
    `warn_of_codes`.
    """
    counts = pd.concat(pieces).groupby(level=0).sum()
    if len(counts) < 2:
        return []
    age, count = float(counts.index[int(counts.argmax())]), int(counts.max())
    others = counts.drop(age)
    stands_out = count >= max(4 * _FEWEST, 3 * others.max(), counts.sum() / 10)
    is_high = others[others.index > age].sum() < others.sum() / 2
    if not (stands_out and is_high) or age in outlying_codes(counts.index.to_numpy()):
        return []
    message = (
        f"In column {name!r}, {count:,} of {counts.sum():,} subjects die at the same age, "
        f"{text(age)}. If that stands for survivors or for an unknown age, mortality is misstated: "
        f"pass missing={{{name!r}: [{text(age)}]}}. If it is real, pass missing={{{name!r}: []}}."
    )
    return [Notice(Harm.MISREAD, message)]


def _among(labels: list[str], folded: Collection[str]) -> Array:
    """Return whether each label is one of these, with a last entry for the code -1."""
    return np.array([*(fold(label) in folded for label in labels), False])


def _death_ages(rows: Histories) -> tuple[Array, Array]:
    """Return the age at death by subject's code, and the first row that gives each of those ages.

    The age is NaN where there is none, as in the last entry, which is for rows with no id.
    """
    name = rows.columns.death_age
    death = as_written(to_numbers(get(rows.frame, name), name))
    given = np.flatnonzero(~np.isnan(death) & (rows.subject >= 0))
    subjects, first = np.unique(rows.subject[given], return_index=True)
    ages = np.full(int(rows.subject.max(initial=0)) + 2, np.nan)
    ages[subjects] = death[given[first]]
    clash = given[death[given] != ages[rows.subject[given]]]
    if len(clash):
        raise DtmsError(
            f"Column {name!r} gives a subject more than one age at death "
            f"({place(rows.frame, rows.columns, clash)}). Keep one for each."
        )
    return ages, given[first]


def _not_before_last_row(rows: Histories, subjects: Array, ages: Array) -> Array:
    """Raise each age at death to that of the subject's last row, if only rounding puts it below."""
    placed = (rows.subject >= 0) & (rows.age.codes >= 0) & (rows.state.codes >= 0)
    code = np.full(int(max(rows.subject.max(initial=0), subjects.max(initial=0))) + 1, -1)
    np.maximum.at(code, rows.subject[placed], rows.age.codes[placed])
    known = rows.age.values.to_numpy()
    last = np.append(known, -np.inf)[code[subjects]]
    return np.where((ages < last) & ~is_later(last, ages, [known, ages]), last, ages)
