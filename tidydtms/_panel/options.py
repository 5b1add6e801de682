"""The `panel` options, and the columns that they name."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import astuple, dataclass, replace
from typing import Any, Literal, TypedDict

import pandas as pd

from tidydtms._core.columns import column_names, find, get, look_for, to_numbers
from tidydtms._core.errors import (
    DataWarning,
    DtmsError,
    check_choice,
    check_keywords,
    finite_number,
    warn,
)
from tidydtms._core.labels import free_name


class PanelOptions(TypedDict, total=False):
    """How to read a panel. `DataFrame.dtms.transitions` describes each option."""

    id: Hashable | list[Hashable]
    age: Hashable
    birth: Hashable
    missing: Any
    state: Hashable
    states: Any
    absorbing: Any
    step: float | None
    gaps: Literal["auto", "drop", "bridge"]
    deaths: Literal["exact", "wave"] | None
    death_age: Hashable
    alive_until: Hashable
    ages: Literal["exact", "completed"] | None
    unknown: Any
    origin: Hashable
    destination: Hashable
    counts: Hashable


def check_step(step: object) -> float:
    length = finite_number("step", step)
    if length <= 0:
        raise DtmsError(f"`step` is the length of an interval and must be above 0, not {step}.")
    return length


def check_options(options: PanelOptions) -> None:
    check_keywords(options, PanelOptions.__annotations__)
    check_choice("gaps", options.get("gaps", "auto"), ("auto", "drop", "bridge"))
    if options.get("deaths") is not None:
        check_choice("deaths", options["deaths"], ("exact", "wave"))
    if options.get("ages") is not None:
        check_choice("ages", options["ages"], ("exact", "completed"))
    if options.get("step") is not None:
        check_step(options["step"])
    if isinstance(options.get("unknown"), Mapping):
        raise DtmsError(
            "`unknown` takes labels that mean alive in any state, and cannot narrow a label to "
            "some of the states. Pass the labels as a list, or merge those states."
        )
    if options.get("birth") is not None and options.get("ages") == "completed":
        raise DtmsError("Ages from `birth` are exact. Leave out ages='completed'.")


@dataclass(frozen=True)
class Columns:
    """The frame's own name for each role. Without `state`, the rows are transitions already."""

    id: Hashable
    age: Hashable
    state: Hashable = None
    origin: Hashable = None
    destination: Hashable = None
    age_end: Hashable = None
    death_age: Hashable = None
    counts: Hashable = None
    alive_until: Hashable = None
    birth: Hashable = None
    id_parts: tuple[Hashable, ...] = ()
    """With these, `id` names the column that `decode` makes of them."""

    @property
    def names(self) -> list[Hashable]:
        *others, parts = astuple(self)[1:]
        return [name for name in (*(parts or [self.id]), *others) if name is not None]


def _default_follow_up(frame: pd.DataFrame, dated: bool) -> Hashable:
    name = look_for(frame, "alive_until")
    if name is None or dated or get(frame, name).dtype.kind in "iuf":
        return name
    try:
        to_numbers(get(frame, name), name)
    except DtmsError:
        warn(
            DataWarning,
            f"Column {name!r} holds no ages, so it does not close follow-up. Convert or rename it.",
        )
        return None
    return name


def find_columns(frame: pd.DataFrame, options: PanelOptions) -> Columns:
    birth, subject = options.get("birth"), options.get("id")
    parts = (
        tuple(find(frame, n, "Check `id`.") for n in subject) if isinstance(subject, list) else ()
    )
    columns = _find_roles(frame, {**options, "id": parts[0]} if parts else options)
    if len(parts) > 1:
        joined = free_name(" and ".join(map(str, parts)), column_names(frame))
        columns = replace(columns, id=joined, id_parts=parts)
    return (
        columns if birth is None else replace(columns, birth=find(frame, birth, "Check `birth`."))
    )


def _find_roles(frame: pd.DataFrame, options: PanelOptions) -> Columns:
    def named(role: str) -> Any:
        return options.get(role)

    def required(role: str) -> Hashable:
        name = role if named(role) is None else named(role)
        return find(frame, name, f"Name the {role} column with `{role}=`.")

    def optional(role: str) -> Hashable:
        return None if named(role) is None else required(role)

    follow_up = (
        _default_follow_up(frame, named("birth") is not None)
        if named("alive_until") is None
        else required("alive_until")
    )
    paired = named("origin") is not None or named("destination") is not None
    if paired and named("state") is not None:
        raise DtmsError("Give either `state`, or `origin` and `destination`, but not both.")
    if not paired and named("state") is None and look_for(frame, "state") is None:
        paired = look_for(frame, "origin") is not None
    if not paired:
        return Columns(
            required("id"),
            required("age"),
            required("state"),
            death_age=optional("death_age"),
            alive_until=follow_up,
            counts=optional("counts"),
        )
    if named("death_age") is not None:
        raise DtmsError(
            "`death_age` needs a panel with a state column. Where rows are transitions, give each "
            "death a row with the absorbing state as its destination."
        )
    return Columns(
        look_for(frame, "id") if named("id") is None else required("id"),
        required("age"),
        origin=required("origin"),
        destination=required("destination"),
        age_end=look_for(frame, "age_end"),
        alive_until=follow_up,
        counts=optional("counts"),
    )


def looks_like_panel(frame: pd.DataFrame) -> bool:
    """Whether it has the default names of a panel's columns, or of transitions'."""
    found = {
        name
        for name in ("age", "state", "origin", "destination")
        if look_for(frame, name) is not None
    }
    return found >= {"age", "state"} or found >= {"age", "origin", "destination"}
