"""`from_spells`, which turns episodes, one a row, into a panel.

The spells are sorted and checked, each destination is added as a spell of no length, and the state
is then read off at every step. The functions pass on one table, `spells`, whose columns have the
names of the roles: "id", "start", "end", "state" and "destination". Its column "row" is the
position in the user's frame, and "subject" numbers the ids from 0.
"""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from tidydtms._core.ages import NOISE, Storage, as_written, exact, restore
from tidydtms._core.arrays import Array, whole_if_possible
from tidydtms._core.columns import (
    carry_over,
    column_names,
    find,
    get,
    get_rows,
    look_for,
    to_numbers,
)
from tidydtms._core.errors import (
    LIMITS,
    DataWarning,
    DtmsError,
    GridWarning,
    agreeing,
    check_limit,
    listing,
    warn,
)
from tidydtms._core.labels import (
    check_state_count,
    find_absorbing,
    fold,
    is_death,
    question_absorbing,
    text,
)
from tidydtms._panel.notices import Harm, Notice, Notices
from tidydtms._panel.options import check_step
from tidydtms._panel.pairs import is_last
from tidydtms._panel.states import censoring_labels, note_absorbing

_MOST_LOST = 0.02
"""The share of a state's spells that may fall between two readings without a warning."""


def from_spells(
    df: pd.DataFrame,
    *,
    id: Hashable = "id",
    start: Hashable = "start",
    end: Hashable = "end",
    state: Hashable = "state",
    step: float,
    destination: Hashable = None,
    absorbing: Any = None,
) -> pd.DataFrame:
    """Turn episodes, one a row, into a panel.

    The state is read every `step` from each subject's first start. Where one spell ends and the
    next begins at such an age, the later spell wins. An absorbing state gets a row at its exact
    age. The end of observation goes into `alive_until`, so that a fit counts the time after the
    last reading. Ages that no spell covers have no row.

    Parameters
    ----------
    df : DataFrame
        One row for each spell. Spells of one subject must not overlap.
    id, start, end, state : column names
        The subject, the ages at which the spell starts and ends, and the state during it. With
        `end=None`, each row lasts until the subject's next, and the last one ends observation.
    step : float
        The time between two readings, in the unit of `start` and `end`.
    destination : column name, optional
        The state entered when the spell ends; missing where it is censored.
    absorbing : label or list of labels, optional
        The final states. By default, those never left and those that mean death.

    Returns
    -------
    DataFrame
        `id`, `age`, `state`, the other columns as they were during the spell, and `alive_until`.

    Examples
    --------
    >>> import pandas as pd, tidydtms
    >>> spells = pd.DataFrame(
    ...     {"id": 1, "start": [60, 61.5], "end": [61.5, 62.25], "state": ["well", "ill"],
    ...      "next": ["ill", "dead"]}
    ... )
    >>> tidydtms.from_spells(spells, step=1, destination="next")
       id    age state  alive_until
    0   1  60.00  well        62.25
    1   1  61.00  well        62.25
    2   1  62.00   ill        62.25
    3   1  62.25  dead        62.25
    """
    step = check_step(step)
    if end is None and start == "start" and look_for(df, start) is None:
        start = look_for(df, "age") or start
    roles = {"id": id, "start": start, "end": end, "state": state, "destination": destination}
    names = {
        role: find(df, name, f"Name the {role} column with `{role}=`.")
        for role, name in roles.items()
        if name is not None
    }
    spells = _read(df, names, step)
    last_age = spells.groupby("subject")[["start", "end"]].max().max(axis=1)
    spells = spells[spells["state"].notna()]
    with Notices() as notices:  # the question of the absorbing states comes after any sign of bias
        final = _final_states(spells, names, absorbing, notices)
        if end is None:
            _warn_of_open_ends(spells, last_age, final)
        spells = _close(spells, final, names, step)
        index, age = _readings(spells, step)
        _warn_of_lost_spells(spells, index, step)
    rows = spells["row"].to_numpy()[index]
    states: pd.Series[Any] = pd.Series(spells["state"].to_numpy()[index]).infer_objects()
    dtype = get(df, names["state"]).dtype
    if isinstance(dtype, pd.CategoricalDtype):
        order = dict.fromkeys([*dtype.categories, *states.unique()])
        states = states.astype(pd.CategoricalDtype(list(order)))
    panel: dict[Hashable, object] = {
        "id": get_rows(df, names["id"], rows),
        "age": whole_if_possible(age),
        "state": states,
    }
    others = [name for name in column_names(df) if name not in names.values()]
    deaths = spells[spells["final"]].set_index("subject")["start"]
    until = deaths.combine_first(last_age).to_numpy()[spells["subject"].to_numpy()[index]]
    if "alive_until" in others and get(df, "alive_until").dtype.kind in "iuf":  # from a register
        others.remove("alive_until")
        until = np.fmax(until, to_numbers(get_rows(df, "alive_until", rows), "alive_until"))
    panel |= carry_over(df, others, rows, taken=[*panel, "alive_until"])
    result = pd.DataFrame(panel | {"alive_until": whole_if_possible(until)})
    if final or absorbing is not None:
        note_absorbing(result, final)
    return result


def _refuse(spells: pd.DataFrame, wrong: Any, problem: str, way_out: str) -> None:
    """Raise an error that names the subjects, if any spell is marked as `wrong`."""
    if wrong.any():
        raise DtmsError(f"{problem} (id {listing(spells['id'][wrong].unique())}). {way_out}")


def _read(df: pd.DataFrame, names: dict[str, Hashable], step: float) -> pd.DataFrame:
    """Return the table of spells in order of subject and age. `names` gives each role's column."""
    spells = pd.DataFrame({"row": np.arange(len(df)), "destination": None})
    if spells.empty:
        raise DtmsError("The frame has no spells. Pass one row for each episode.")
    for role, name in names.items():
        if role in ("start", "end"):
            spells[role] = as_written(to_numbers(get(df, name), name))
        else:
            spells[role] = get(df, name).to_numpy(dtype=object)
    if "end" not in names:
        spells["end"] = np.nan
    limits = spells[["start", "end"]].to_numpy()
    spells[["start", "end"]] = restore(limits.ravel(), step).reshape(limits.shape)
    for role in ("id", "start", "state"):
        lacks = spells[role].isna()
        if role == "state" and "end" not in names:  # a row that ends observation needs none
            lacks &= spells["start"] < spells.groupby("id")["start"].transform("max")
        problem = f"Column {names[role]!r} has missing values"
        _refuse(spells, lacks, problem, "Fill them in, or drop those spells.")
    problem = f"Column {names.get('end')!r} is below {names['start']!r}"
    _refuse(spells, spells["end"] < spells["start"], problem, "Correct the ages.")
    spells["subject"] = pd.factorize(spells["id"], sort=True)[0]
    if "end" not in names:  # of rows at one age, a death is the last
        spells["died"] = spells["state"].map({s: is_death(s) for s in spells["state"].unique()})
        spells = spells.sort_values(["subject", "start", "died"], kind="stable")
        spells["end"] = spells.groupby("subject")["start"].shift(-1).fillna(spells["start"])
    return spells.sort_values(["subject", "start", "end"], kind="stable", ignore_index=True)


def _final_states(
    spells: pd.DataFrame, names: dict[str, Hashable], absorbing: Any, notices: Notices
) -> set[str]:
    """Return the folded labels of the absorbing states. If every state is left, there are none."""
    following = spells.groupby("subject")["state"].shift(-1)
    seen = pd.concat([spells["state"], spells["destination"].dropna()]).unique()
    spelling = {fold(value): text(value) for value in seen}
    check_state_count(len(spelling), names["state"])
    left = {
        spelling[fold(a)]
        for after in (following, spells["destination"])
        for a, b in set(zip(spells["state"], after, strict=True))
        if not pd.isna(b) and fold(a) != fold(b)
    }
    if absorbing is None and left >= set(spelling.values()):
        return set()
    found = find_absorbing(list(spelling.values()), left, absorbing)
    question, lost = question_absorbing(found), censoring_labels(found)
    if lost:
        question = (
            f"Nobody leaves {listing(lost)}, so reaching {agreeing(lost, 'it', 'them')} counts as "
            "a death. If that marks censoring, mortality is overstated: make the value missing in "
            f"column {names.get('destination', names['state'])!r}. Only a state that really ends "
            "life belongs in `absorbing`."
        )
    if question and absorbing is None and len(found) < len(spelling):
        notices.append(Notice(Harm.DOUBT, question))
    return set(map(fold, found))


def _close(
    spells: pd.DataFrame, final: set[str], names: dict[str, Hashable], step: float
) -> pd.DataFrame:
    """Add each destination as a spell of no length, and end each history at its absorption.

    Overlaps and life after absorption are refused. The result has two more columns: "label" is the
    folded state, and "final" says whether that absorbs.
    """
    entered = spells[spells["destination"].notna() & spells["end"].notna()]
    entered = entered.assign(state=entered["destination"], start=entered["end"], real=False)
    spells = spells.assign(real=True)  # among ties, a spell comes before its own destination
    if len(entered):
        spells = pd.concat([spells, entered])
    folded = {value: fold(value) for value in spells["state"].unique()}
    spells["label"] = spells["state"].map(folded)
    spells["final"] = spells["label"].isin(final)
    spells["end"] = spells["end"].mask(spells["final"], spells["start"])
    problem = f"Column {names.get('end')!r} has missing values"
    _refuse(spells, spells["end"].isna(), problem, "Give the age at which observation ended.")
    spells = spells.rename_axis("order").sort_values(
        ["subject", "start", "final", "end", "order", "real"],
        ascending=[True, True, True, True, True, False],
        ignore_index=True,
    )
    subject = spells["subject"]
    # A spell is `inside` if it starts before the subject's earlier spells have all ended.
    reached = spells["end"].groupby(subject).cummax().groupby(subject).shift()
    inside = spells["start"] < reached - _slack(spells) - NOISE * step
    lasting = spells["end"] > spells["start"]
    way_out = "Keep one row for each spell, and end each before the next one starts."
    _refuse(spells, inside & lasting, "Spells overlap", way_out)
    # `ended` is the absorbing state that the subject entered in an earlier spell, if any.
    ended = spells["label"].where(spells["final"]).groupby(subject).shift().groupby(subject).ffill()
    alive = (ended.notna() & (spells["label"] != ended)) | (inside & spells["final"])
    way_out = "Correct the spells, or say in `absorbing` which states really are final."
    _refuse(spells, alive, "There is life after absorption", way_out)
    return spells[~inside & ended.isna()]


def _slack(spells: pd.DataFrame) -> float:
    """Return the error that single precision may leave in a spell's length, or 0 if none can."""
    return 2 * Storage.of(spells["start"].to_numpy()).noise


def _readings(spells: pd.DataFrame, step: float) -> tuple[Array, Array]:
    """Return, for each row of the panel, the spell that it is read from and its age.

    A subject's readings are numbered from 0 at entry. A spell holds those from `first` up to, but
    not including, `beyond`. An absorbing spell has one reading, at its exact age.
    """
    subject, final = spells["subject"].to_numpy(), spells["final"].to_numpy()
    start, end = spells["start"].to_numpy(), spells["end"].to_numpy()
    entry = spells.groupby("subject")["start"].transform("first").to_numpy()
    slack = _slack(spells) / step + NOISE
    first = np.ceil((start - entry) / step - slack)
    beyond = np.floor((end - entry) / step + slack) + 1
    check_limit("intervals", beyond.max() - 1, "That is the longest history. Use a longer `step`.")
    beyond = np.where(is_last(subject), beyond, np.minimum(beyond, np.roll(first, -1)))
    count = np.where(final, 1, beyond - first).clip(0).astype(np.int64)
    check_limit("rows of a panel", count.sum(), "Use a longer `step`, or fewer people at a time.")
    index = np.repeat(np.arange(len(spells)), count)
    number = first[index] + np.arange(len(index)) - (np.cumsum(count) - count)[index]
    return index, np.where(final[index], start[index], exact(entry[index] + number * step))


def _warn_of_open_ends(spells: pd.DataFrame, last_age: pd.Series[Any], final: set[str]) -> None:
    """Under `end=None`, warn if most survivors lack a row at the end of observation.

    Such a row repeats the state before it, or has no state. `last_age` is indexed by subject.
    """
    last = spells.assign(before=spells.groupby("subject")["state"].shift())
    last = last.drop_duplicates("subject", keep="last").set_index("subject")
    survivors = last[~last["state"].map(fold).isin(final)]
    changed = survivors["state"] != survivors["before"]
    cut_short = changed & (survivors["start"] == last_age[survivors.index])
    if len(survivors) >= 10 and cut_short.mean() > 0.5:
        warn(
            DataWarning,
            f"For {cut_short.mean():.0%} of survivors the last row is their entry or a change of "
            "state, and with end=None that ends their observation. The time after it is lost, "
            "which overstates every rate. Add a last row for each survivor at the end of "
            "observation, in the state that they were in.",
        )


def _warn_of_lost_spells(spells: pd.DataFrame, index: Array, step: float) -> None:
    """Warn if many spells in some state hold no reading, and suggest a step that finds them.

    `index` holds the spell of each reading. Successive spells in one state count as one run.
    """
    subject, label = spells["subject"], spells["label"]
    begins = (subject != subject.shift()) | (label != label.shift())
    read = np.bincount(index, minlength=len(spells)) > 0
    totals = {"subject": "first", "label": "first", "state": "first"}
    totals |= {"start": "min", "end": "max", "read": "max"}
    runs = spells.assign(read=read).groupby(begins.cumsum().to_numpy()).agg(totals)
    censored = runs["subject"] != runs["subject"].shift(-1)  # losing the last one biases nothing
    runs = runs[runs["read"] | ~censored].assign(censored=censored)
    lost = 1 - runs.groupby("label")["read"].mean()
    if lost.max() <= _MOST_LOST:
        return
    worst = runs[runs["label"] == lost.idxmax()]
    lengths = (worst["end"] - worst["start"]).mask(worst["censored"], np.inf).to_numpy()
    histories = spells.groupby("subject")
    longest = (histories["end"].max() - histories["start"].min()).max()
    # Suggest the smallest division of the step that finds enough spells, or else the finest.
    parts = [n for n in (2, 4, 12, 24, 52, 365) if longest * n / step < LIMITS["intervals"]]
    # A spell of length t is passed over with the chance 1 - t / step.
    enough = [n for n in parts if (1 - lengths * n / step).clip(0).mean() <= _MOST_LOST]
    shorter = enough[0] if enough else max(parts, default=2)
    way_out = f"Use a shorter `step`, such as {step:g}/{shorter}."
    if (lengths == 0).mean() > _MOST_LOST:
        way_out = "No `step` finds spells of no length: give them one, by starting them earlier."
    warn(
        GridWarning,
        f"{lost.max():.0%} of the spells in {text(worst['state'].iloc[0])!r} fall between two "
        f"readings and are lost, so risks and episodes come out too low. {way_out}",
    )
