"""`from_wide`, which reshapes a survey file with one row for each person to a panel."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from tidydtms._core.columns import (
    carry_over,
    column_names,
    find,
    get,
    labelled_codes,
    note_labelled_codes,
)
from tidydtms._core.errors import DtmsError, agreeing, counted, listing
from tidydtms._core.labels import common_order


def from_wide(
    df: pd.DataFrame,
    columns: Mapping[str, str | Sequence[Hashable]],
    id: Hashable | list[Hashable] = "id",
) -> pd.DataFrame:
    """Reshape a table with one row for each person to a panel with one for each person and wave.

    The result has the id, `wave` and the new columns. Every other column is repeated for each wave.
    A variable that a wave lacks is missing there.

    Parameters
    ----------
    df : DataFrame
        One row for each person.
    columns : dict
        For each new column, a template such as "r{wave}agey_e", or a list of columns in wave order
        with None where a wave has none. Waves are the templates' numbers, or else 0, 1, ...
    id : column name or list
        The columns that identify a person. A single column is called `id` in the result.

    Examples
    --------
    >>> import pandas as pd, tidydtms
    >>> wide = pd.DataFrame({"id": [7], "r1age": 70, "r2age": 72, "sex": "f"})
    >>> tidydtms.from_wide(wide, {"age": "r{wave}age"})
       id  wave  age sex
    0   7     1   70   f
    1   7     2   72   f
    """
    given = id if isinstance(id, list) else [id]
    parts = [find(df, name, "Name it with `id=`.") for name in given]
    people = pd.DataFrame({name: get(df, name).array for name in parts})
    if people.duplicated().any():
        repeated = people[parts[0]][people.duplicated()].drop_duplicates()
        raise DtmsError(
            f"A wide table has one row for each person, but {listing(repeated)} "
            f"{agreeing(repeated, 'has', 'have')} more. Check `id`."
        )
    ids = {"id": parts[0]} if len(parts) == 1 else dict(zip(parts, parts, strict=True))
    if not isinstance(columns, Mapping) or not columns or columns.keys() & {"wave", *ids}:
        raise DtmsError(
            "`columns` maps new names, other than `wave` and the id, to templates or lists. "
            "An example is {'age': 'r{wave}agey_e'}."
        )
    waves, sources = _sources(df, columns)
    person, wave = np.divmod(np.arange(len(df) * len(waves)), len(waves))
    long: dict[Hashable, Any] = {new: people[old].array[person] for new, old in ids.items()}
    long["wave"] = np.array(waves)[wave]
    codes = labelled_codes(df)
    for name, by_wave in sources.items():
        # The codes behind the value labels of all waves pass to the new column.
        codes[name] = {k: v for c in by_wave.values() for k, v in codes.pop(c, {}).items()}
        stacked = _stack([get(df, column) for column in by_wave.values()])
        # The wave's position in the stack is -1 if it lacks the variable, which is then missing.
        place = pd.Index(list(by_wave)).get_indexer(pd.Index(waves))[wave]
        rows = np.where(place < 0, -1, place * len(df) + person)
        long[name] = stacked.reindex(rows).reset_index(drop=True)
    used = {*parts, *(column for by_wave in sources.values() for column in by_wave.values())}
    constants = [name for name in column_names(df) if name not in used]
    panel = pd.DataFrame(long | carry_over(df, constants, person, taken=long))
    note_labelled_codes(panel, codes)
    return panel


def _sources(
    df: pd.DataFrame, columns: Mapping[str, str | Sequence[Hashable]]
) -> tuple[list[int], dict[str, dict[int, Hashable]]]:
    """Return the numbers of the waves, and for each new column its source column in each wave."""
    matched = {name: _match(df, given) for name, given in columns.items() if isinstance(given, str)}
    lists = {name: list(given) for name, given in columns.items() if name not in matched}
    waves = sorted(set().union(*matched.values())) or list(range(max(map(len, lists.values()))))
    # Two-digit years such as 98 and 02 sort wrongly, so a list would meet the wrong waves.
    if lists and waves[-1] < 100 and np.diff(waves).max(initial=0) > 50:
        raise DtmsError(
            f"The waves {listing(waves)} look like years of two centuries, so their order is not "
            "known. Give every column as a template, or every one as a list."
        )
    for name, listed in lists.items():
        given = 0 if all(column is None for column in listed) else len(listed)
        if given != len(waves) or not given:
            raise DtmsError(
                f"{name!r} lists {counted(given, 'column')} for {counted(len(waves), 'wave')}. "
                "List one for each wave, with None where a wave lacks it."
            )
        pairs = zip(waves, listed, strict=True)
        matched[name] = {w: find(df, c, f"Check {name!r}.") for w, c in pairs if c is not None}
    return waves, {name: matched[name] for name in columns}


def _match(df: pd.DataFrame, template: str) -> dict[int, Hashable]:
    """Return the columns that match a template, in any letter case, by the number of their wave."""
    before, mark, after = template.partition("{wave}")
    pattern = re.compile(rf"{re.escape(before)}(\d+){re.escape(after)}", re.IGNORECASE)
    found = [(int(m[1]), name) for name in df.columns if (m := pattern.fullmatch(str(name)))]
    if not mark or not found:
        way_out = "Write {wave} where the names have the wave's number."
        raise DtmsError(f"No column matches {template!r}. {way_out}")
    if len(dict(found)) < len(found):
        raise DtmsError(
            f"{template!r} matches several columns of one wave. List the columns instead."
        )
    return dict(sorted(found))


def _stack(columns: list[pd.Series[Any]]) -> pd.Series[Any]:
    """Return the waves' columns one below the other.

    Categories keep their order, even if a wave lacks some of them. A wave without any value does
    not affect the type of the result.
    """
    filled = [column for column in columns if column.notna().any()] or columns
    if all(isinstance(column.dtype, pd.CategoricalDtype) for column in filled):
        fullest_first = sorted(filled, key=lambda column: -len(column.cat.categories))
        labels = common_order([list(column.cat.categories) for column in fullest_first])
        dtype = pd.CategoricalDtype(labels, all(column.cat.ordered for column in filled))
        return pd.concat([c.astype(object).astype(dtype) for c in columns], ignore_index=True)
    coded = [column.name for column in filled if column.dtype.kind in "iuf"]
    labelled = [column.name for column in filled if column.dtype == "category"]
    if coded and labelled:
        raise DtmsError(
            f"{listing(labelled)} {agreeing(labelled, 'holds', 'hold')} labels, but "
            f"{listing(coded)} {agreeing(coded, 'holds', 'hold')} codes, so one value would count "
            "as two. Read the file with labels=False, or give all waves the same labels."
        )
    blank = filled[0].iloc[:0].reset_index(drop=True).reindex(range(len(filled[0])))
    return pd.concat([c if c.notna().any() else blank for c in columns], ignore_index=True)
