"""The groups that `by` and `at` ask for."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from tidydtms._chain.data import Group, Variation, groups_text, plain
from tidydtms._chain.grid import Grid
from tidydtms._core.arrays import Array
from tidydtms._core.errors import (
    DataWarning,
    DtmsError,
    FitWarning,
    agreeing,
    check_limit,
    listing,
    warn,
)
from tidydtms._core.labels import age_text, as_list, fold, group_text, position
from tidydtms._core.uncertainty import Uncertainty
from tidydtms._fit.fit import Fit
from tidydtms._models.protocols import Request, parameter_rows
from tidydtms._sample.covariates import Covariate
from tidydtms._sample.sample import changes, follows_states
from tidydtms._sample.starts import ENOUGH, Starts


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
                    f"{covariate.name!r} has too many values to make a group of each. {way_out}"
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
            f"{listing(of_age)} {agreeing(of_age, 'is a function', 'are functions')} of age in the "
            f"data, but {agreeing(of_age, 'is', 'are')} held at one value at every age. Write "
            f"{agreeing(of_age, 'it', 'them')} in the formula in terms of `age`, or pass "
            f"at={{{of_age[0]!r}: function}}.",
        )
    if of_states:
        them = agreeing(of_states, "it", "them")
        warn(
            DataWarning,
            f"{listing(of_states)} {agreeing(of_states, 'follows', 'follow')} the history of "
            f"states, as time in state does, but {agreeing(of_states, 'is', 'are')} frozen for "
            f"life here, so these results can be far off. Make {them} part of the state, as in "
            f"'newly ill' and 'ill', or leave {them} out of the formula.",
        )
    if others:
        them = agreeing(others, "it", "them")
        warn(
            DataWarning,
            f"{listing(others)} {agreeing(others, 'changes', 'change')} within subjects, but "
            f"{agreeing(others, 'is', 'are')} frozen for life here, so these results describe "
            f"people whose value never changes. Leave {them} out of the formula, make {them} part "
            f"of the state, or give a course over age with at={{{others[0]!r}: function of age}}.",
        )


# One person for each group, with the other covariates held, and the group's initial shares.


class Shares(NamedTuple):
    initial: Array
    """[..., living state]"""
    share_errors: Array
    """[..., living state, column]"""


def select_starts(
    starts: Starts,
    labels: Sequence[str],
    levels: Sequence[Mapping[str, float]],
    grid: Grid,
    more: tuple[int, int] = (0, 0),
) -> list[Array]:
    """[group]: the cells behind its initial shares or, with `more`, its people."""
    selections, thin, what = [], [], "people" if any(more) else "initial shares"
    for label, of_group in zip(labels, levels, strict=True):
        selections.append(starts.select(of_group, *grid.initial_ages, more))
        count = starts.cells.count[selections[-1]].sum()
        if not count:
            low, high = grid.initial_ages
            until = "on" if high is None else f"to {age_text(high)}"
            way_out = "Use average='sample'" if any(more) else "Give `initial`"
            raise DtmsError(
                f"No transition of group {label!r} starts from age {age_text(low)} {until}, "
                f"so it has no observed {what}. {way_out}, or other `initial_ages`."
            )
        if count < ENOUGH:
            thin.append(label)
    if thin:
        warn(
            FitWarning,
            f"The {what} of {groups_text(thin)} rest on fewer than {ENOUGH} transitions. Widen "
            f"`initial_ages`{'' if any(more) else ', or fix the shares with `initial`'}.",
        )
    return selections


def usual_shares(fit: Fit, profiles: Profiles, grid: Grid) -> tuple[list[Shares], Uncertainty]:
    """Each group's, fixed or observed; and an uncertainty that begins with the parameters."""
    living = len(fit.states.living)
    if grid.initial is not None:
        uncertainty = fit.errors.uncertainty([])
        fixed = Shares(grid.initial, np.zeros((living, uncertainty.values.shape[1])))
        return [fixed] * len(profiles.groups), uncertainty
    levels = [profiles.levels(profile, fit.covariates) for profile in profiles.groups]
    selections = select_starts(fit.starts, [p.label for p in profiles.groups], levels, grid)
    uncertainty = fit.errors.uncertainty(selections)
    shifts = np.split(uncertainty.values[-len(selections) * living :], len(selections))
    return list(map(Shares, map(fit.starts.initial_shares, selections), shifts)), uncertainty


def one_chain_each(
    fit: Fit, profiles: Profiles, ages: Array, shares: Sequence[Shares], uncertainty: Uncertainty
) -> list[Group]:
    groups: list[Group] = []
    rows = parameter_rows(fit.group_fits)
    for number, members in itertools.groupby(profiles.groups, lambda profile: profile.fit_group):
        of_fit = list(members)
        labels, values = [profile.label for profile in of_fit], uncertainty.values[rows[number]]
        request = Request(ages, profiles.settings(of_fit), labels, values)
        for profile, found in zip(of_fit, fit.group_fits[number].predict(request), strict=True):
            initial, shifts = shares[len(groups)]
            variation = Variation(found.basis, np.vstack([found.local_errors, shifts]))
            group = Group(profile.label, profile.values, found.probabilities, initial, variation)
            groups.append(replace(group, undetermined=found.undetermined))
    return groups
