"""The `panel` options, and the columns that they name."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import astuple, dataclass
from typing import Any, Literal, TypedDict

import pandas as pd

from tidydtms._core.columns import find, get, look_for, to_numbers
from tidydtms._core.errors import DtmsError, check_choice, check_keywords, finite_number, warn


class PanelOptions(TypedDict, total=False):
    """How to read a panel. `DataFrame.dtms.transitions` describes each option."""

    id: Hashable
    age: Hashable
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

    @property
    def names(self) -> list[Hashable]:
        return [name for name in astuple(self) if name is not None]


def _default_follow_up(frame: pd.DataFrame) -> Hashable:
    name = look_for(frame, "alive_until")
    if name is None or get(frame, name).dtype.kind in "iuf":
        return name
    try:
        to_numbers(get(frame, name), name)
    except DtmsError:
        warn(
            f"Column {name!r} holds no ages, so it does not close follow-up. Convert or rename it."
        )
        return None
    return name


def find_columns(frame: pd.DataFrame, options: PanelOptions) -> Columns:
    def named(role: str) -> Any:
        return options.get(role)

    def required(role: str) -> Hashable:
        name = role if named(role) is None else named(role)
        return find(frame, name, f"Name the {role} column with `{role}=`.")

    def optional(role: str) -> Hashable:
        return None if named(role) is None else required(role)

    follow_up = (
        _default_follow_up(frame) if named("alive_until") is None else required("alive_until")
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
