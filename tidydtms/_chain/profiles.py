"""The groups that `by` and `at` ask for."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tidydtms._chain.data import plain
from tidydtms._core.arrays import Array
from tidydtms._core.errors import DataWarning, DtmsError, check_limit, listing, warn
from tidydtms._core.labels import as_list, fold, group_text, position
from tidydtms._fit.fit import Fit
from tidydtms._sample.changes import changes, follows_states
from tidydtms._sample.covariates import Covariate


@dataclass(frozen=True)
class Profile:
    fit_group: int
    """Which of the groups that were fitted apart it belongs to."""
    values: dict[str, Any]
    """The `by` variables, with the user's values."""
    stored: dict[str, float]
    """The same, as cells hold them."""

    @property
    def label(self) -> str:
        return group_text(self.values)


@dataclass(frozen=True)
class Profiles:
    groups: list[Profile]
    fixed: dict[str, Array]
    """`at`, as [interval or 1]."""
    imposed: set[str]
    """The variables that groups were fitted apart by, if `at` names them."""
    free: list[str]
    """The covariates that are held, or averaged over."""

    def levels(self, profile: Profile, covariates: Mapping[str, Covariate]) -> dict[str, float]:
        """The values that narrow a group's initial shares."""
        chosen = {name: float(values[0]) for name, values in self.fixed.items()} | profile.stored
        return {
            name: value
            for name, value in chosen.items()
            if covariates[name].narrows and value in covariates[name].stored
        }

    def settings(self, groups: Sequence[Profile]) -> dict[str, Array]:
        """The values that `by` and `at` set, as [group or 1, interval or 1]."""
        fixed = {name: values[None] for name, values in self.fixed.items()}
        return fixed | {n: np.array([[g.stored[n]] for g in groups]) for n in groups[0].stored}


def _covariate(fit: Fit, name: Any, option: str) -> Covariate:
    hint = "It is not in the model: add it to the formula, or to `by` in fit()."
    names = list(fit.covariates)
    return fit.covariates[names[position(f"covariate in `{option}`:", name, names, hint)]]


def _read_by(fit: Fit, by: Any) -> dict[str, list[float]]:
    """Each variable's values, as cells hold them."""
    chosen: dict[str, list[float]] = {}
    for item in [by] if isinstance(by, Mapping) else as_list(by):
        for name, values in item.items() if isinstance(item, Mapping) else [(item, None)]:
            covariate = _covariate(fit, name, "by")
            way_out = f"Choose values, as in by={{{covariate.name!r}: [0, 10]}}."
            if values is None and not covariate.levels:
                raise DtmsError(
                    f"{covariate.name!r} has too many values for a group each. {way_out}"
                )
            listed = covariate.levels if values is None else as_list(values)
            check_limit("groups", len(listed), way_out)
            stored = covariate.stored.tolist() if values is None else map(covariate.store, listed)
            chosen[covariate.name] = list(dict.fromkeys(stored))
    return chosen


def with_variable(by: Any, name: Any, levels: list[Any]) -> Any:
    """`by`, with a variable added at these levels unless it is there, or is the whole group."""
    items = [by] if isinstance(by, Mapping) else as_list(by)
    named = [n for item in items for n in (item if isinstance(item, Mapping) else [item])]
    return by if fold(name) in map(fold, [*named, "group"]) else [*items, {name: levels}]


def read_profiles(fit: Fit, by: Any, at: Any, ages: Array, own_people: bool) -> Profiles:
    chosen, fixed, imposed = _read_by(fit, by), {}, set()
    if not isinstance(at, Mapping | None):
        raise DtmsError(
            f"`at` maps covariates to values, such as {{'educ': 'high'}}, but is {at!r}."
        )
    for name, value in (at or {}).items():
        covariate = _covariate(fit, name, "at")
        if covariate.name in chosen:
            raise DtmsError(f"{covariate.name!r} is in both `by` and `at`. Keep it in one of them.")
        if covariate.name in fit.groups.by:
            chosen[covariate.name] = [covariate.store(value)]
            imposed.add(covariate.name)
        else:
            values = [value(age) for age in ages] if callable(value) else [value]
            fixed[covariate.name] = np.array([covariate.store(v) for v in values])
    parts = [
        (number, dict(zip(fit.groups.by, key, strict=True)))
        for number, key in enumerate(fit.groups.keys.tolist())
        if all(v in chosen.get(name, [v]) for name, v in zip(fit.groups.by, key, strict=True))
    ]
    within = {name: values for name, values in chosen.items() if name not in fit.groups.by}
    count = len(parts) * math.prod(map(len, within.values()))
    check_limit("groups", count, "Name fewer covariates in `by`, or choose their values.")
    if not count:
        raise DtmsError(
            "`by` and `at` leave no group. Choose values that occur together in the data."
        )
    groups = []
    for (number, key), values in itertools.product(parts, itertools.product(*within.values())):
        stored = key | dict(zip(within, values, strict=True))
        user_values = {
            name: plain(fit.covariates[name].level(value)) for name, value in stored.items()
        }
        groups.append(Profile(number, user_values, stored))
    held = [
        c for name, c in fit.covariates.items() if name not in {*chosen, *fixed, *fit.groups.by}
    ]
    selecting = [name for name in groups[0].stored if own_people and name not in imposed]
    _warn_of_frozen([*held, *map(fit.covariates.__getitem__, selecting)])
    return Profiles(groups, fixed, imposed, [c.name for c in held])


def _warn_of_frozen(held: list[Covariate]) -> None:
    of_age = [c.name for c in held if c.follows_age]
    changing = [c for c in held if changes(c.changes) and not c.follows_age]
    of_states = [c.name for c in changing if follows_states(c.changes)]
    others = [c.name for c in changing if c.name not in of_states]
    if of_age:
        warn(
            DataWarning,
            f"{listing(of_age)} is a function of age in the data, but is held at one value at every "
            f"age. Write it in the formula in terms of `age`, or pass at={{{of_age[0]!r}: function}}.",
        )
    if of_states:
        warn(
            DataWarning,
            f"{listing(of_states)} follows the history of states, as time in state does, but is frozen "
            "for life here, so these results can be far off. Make it part of the state, as in 'newly "
            "ill' and 'ill', or leave it out of the formula.",
        )
    if others:
        warn(
            DataWarning,
            f"{listing(others)} changes within subjects, but is frozen for life here, so these results "
            "describe people whose value never changes. Leave it out of the formula, make it part of "
            f"the state, or give its course with at={{{others[0]!r}: function of age}}.",
        )
