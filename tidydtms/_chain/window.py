"""The window of ages from which a cohort's states and people are taken, and what can be wrong with it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from tidydtms._chain.data import groups_text
from tidydtms._chain.grid import Grid
from tidydtms._core.arrays import Array
from tidydtms._core.errors import DtmsError, FitWarning, GridWarning, warn
from tidydtms._core.labels import age_text, range_text
from tidydtms._fit.fit import Fit
from tidydtms._sample.sample import changes
from tidydtms._sample.starts import ENOUGH, Starts, Widening
from tidydtms._sample.visits import extremes, gap_sums


def select_starts(
    fit: Fit,
    starts: Starts,
    groups: Sequence[tuple[str, Mapping[str, float]]],
    grid: Grid,
    widen: Widening | None = None,
) -> list[Array]:
    """Return the start cells in each group's window of initial ages, and warn of a poor window.

    Each of `groups` is a label, and the covariates' values that select its cells. The default window
    counts people, and the user's own counts transitions. An average gives `widen`, and takes its
    people from the window.
    """
    low, high = grid.initial_ages
    selections = {}
    for label, levels in groups:
        if high is None:
            selections[label] = starts.first_seen(levels, low, widen)
        else:
            selections[label] = starts.select(levels, low, high)
        if not len(selections[label]):
            until = "on" if high is None else f"to {age_text(high)}"
            what = "people" if widen else "initial shares"
            way_out = "Use average='sample'" if widen else "Give `initial`"
            raise DtmsError(
                f"No transition of group {label!r} starts from age {age_text(low)} {until}, "
                f"so it has no observed {what}. {way_out}, or other `initial_ages`."
            )
    _warn_of_window(fit, starts, dict(groups), selections, grid, averaged=widen is not None)
    return [selections[label] for label, _ in groups]


def _warn_of_window(
    fit: Fit,
    starts: Starts,
    groups: Mapping[str, Mapping[str, float]],
    windows: Mapping[str, Array],
    grid: Grid,
    averaged: bool,
) -> None:
    """Warn if the groups' windows reach far, count some states too often, or hold few."""
    low, high = grid.initial_ages
    far = False
    if grid.rule == "observed" and high is None:
        # An average widens its window on purpose, so only the width that it needs is judged.
        needed = windows
        if averaged:
            needed = {label: starts.first_seen(levels, low) for label, levels in groups.items()}
        far = _warn_of_distance(starts, needed, grid)
    if grid.rule == "observed" and not far:
        _warn_of_uneven_visits(fit, np.unique(np.concatenate(list(windows.values()))), starts, grid)

    what = "people" if averaged else "initial shares"
    fix = "pass a frame in `average`" if averaged else "fix the shares with `initial`"
    few = [label for label in groups if starts.cells.count[windows[label]].sum() < ENOUGH]
    # A default window with few people holds all that there are. That is no fault of the window,
    # unless the group has few transitions too, or people join it later.
    thin = [
        g for g in few if starts.cells.count[starts.select(groups[g], low, high)].sum() < ENOUGH
    ]
    joined = [g for g in few if any(changes(fit.covariates[name].changes) for name in groups[g])]
    if thin and not far:
        way_out = fix.capitalize() if high is None else f"Widen `initial_ages`, or {fix}"
        warn(
            FitWarning,
            f"The {what} of {groups_text(thin)} rest on fewer than {ENOUGH} transitions. {way_out}.",
        )
    elif joined and not far:
        warn(
            FitWarning,
            f"The {what} of {groups_text(joined)} rest on the fewer than {ENOUGH} people who were in "
            "it when first seen, and not on those who join it later. Give `initial_ages` to count "
            f"its transitions instead, or {fix}.",
        )
    if high is None and starts.only_from not in (None, low):
        warn(
            GridWarning,
            "This Dask fit has too many distinct ages to tell people from their visits, except at "
            f"its own base age. Pass base_age={age_text(low)} to fit(), or give `initial_ages`.",
        )


def ages_used(starts: Starts, selections: Sequence[Array], grid: Grid) -> str:
    """Return the window of ages that holds all these selections, such as "50-53"."""
    low, high = grid.initial_ages
    if high is None:
        lattice = starts.lattice.through(low)
        oldest = max(starts.cells["age"][cells].max() for cells in selections)
        high = float(lattice.at(lattice.interval(oldest) + 1))
    return range_text(round(low, 2), round(high, 2))


def _warn_of_distance(starts: Starts, windows: Mapping[str, Array], grid: Grid) -> bool:
    """Warn if the people in some group's default window are, on average, far from the base age.

    Return whether they are. If a thin tail set the base age, that has had its own warning.
    """
    base, lattice = grid.edges[0], starts.lattice.through(grid.edges[0])
    distance = {
        label: np.average(
            lattice.interval(starts.cells["age"][cells]), weights=starts.cells.count[cells]
        )
        for label, cells in windows.items()
    }
    far = [label for label in windows if distance[label] * lattice.step > grid.margin / 2]
    if far and not grid.thin_tail:
        whose = "" if far == ["all"] else f" of {groups_text(far)}"
        warn(
            GridWarning,
            f"Few people{whose} were seen at the base age, {age_text(base)}, so the initial "
            f"shares are borrowed from ages {ages_used(starts, [windows[g] for g in far], grid)}, "
            "where the states may be very different. Pass initial='modelled' to read them off a "
            "smooth in age, or a `base_age` at which more were seen.",
        )
    return bool(far)


def _warn_of_uneven_visits(fit: Fit, window: Array, starts: Starts, grid: Grid) -> None:
    """Warn if a window overstates a state that is seen more often. First visits do not."""
    low, high = grid.initial_ages
    count, later = starts.cells.count[window], starts.are_later()[window]
    if count[later].sum() < 0.05 * count.sum():
        return
    uneven = extremes(gap_sums(fit.starts.cells, starts.living)) if fit.starts.has_gaps else None
    if high is not None and not uneven:  # Visits within one step show only in the waits.
        uneven = extremes(starts.waits(starts.select({}, low)))
    if not uneven:
        return
    often, seldom = (fit.states.living[state] for state in uneven)
    way_out = "Pass initial='modelled', which counts people's time."
    # From the youngest age on, everyone's first row in the window is their first visit.
    if high is not None and starts.is_linked and low <= fit.ages.youngest + starts.lattice.slack:
        way_out = "Leave out `initial_ages` to count each person once."
    elif high is not None:
        way_out = "In place of `initial_ages`, pass initial='modelled', which counts people's time."
    warn(
        GridWarning,
        f"People in {often!r} are seen much more often than those in {seldom!r}, so the visits at "
        f"ages {ages_used(starts, [window], grid)} overstate their initial share. {way_out}",
    )
