"""Who the cohort starts as: each group's initial shares, and the window of ages that they come from.

By default the shares are those of the people first seen at the base age or soon after. The user may
fix them, or have them read off a smooth in age (`smooth.py`). Stationary shares depend on the
probabilities alone, and are put into the finished chain by `stationary.py`.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from tidydtms._chain.data import check_room, groups_text
from tidydtms._chain.grid import Grid
from tidydtms._chain.profiles import Profiles
from tidydtms._chain.smooth import smoothed_shares
from tidydtms._core.arrays import Array, Matrix
from tidydtms._core.errors import DtmsError, FitWarning, GridWarning, InferenceWarning, warn
from tidydtms._core.labels import age_text, range_text
from tidydtms._core.uncertainty import Block
from tidydtms._fit.fit import Fit
from tidydtms._inference.delta import positive_errors
from tidydtms._sample.sample import changes
from tidydtms._sample.starts import ENOUGH, People, Starts, Widening
from tidydtms._sample.visits import extremes, gap_sums

ShareErrors = tuple[list[Array], tuple[Block, ...]]
"""The errors of each group's initial shares, and the blocks of their columns. The first block is
that of the model's parameters."""


class Shares(NamedTuple):
    """The initial shares of all groups."""

    initial: list[Array]
    """Each group's shares, as [living state] or, in a mixture, as [member, living state]."""
    errors: Callable[[], ShareErrors]
    """It computes their errors, which have the columns as a further axis."""
    source: str
    """Where the shares come from, in words."""
    influence: Matrix | None = None
    """For modelled shares, their derivatives in the weights, as [start cell, group x state]."""


def known_shares(fit: Fit, initial: Array, groups: int, source: str) -> Shares:
    """Return shares that are the same in all groups, and have no error."""
    parameters = fit.errors.parameters
    shape = (*initial.shape, parameters.values.shape[1])
    return Shares(
        [initial] * groups, lambda: ([np.zeros(shape)] * groups, parameters.blocks), source
    )


def usual_shares(
    fit: Fit, profiles: Profiles, grid: Grid, only: Collection[str] | None = None
) -> Shares:
    """Return each group's shares of the living states, as the options `initial` and `initial_ages` ask.

    Of the covariates that narrow a group, `only` names those that may do so here.
    """
    count = len(profiles.groups)
    if grid.initial is not None:
        return known_shares(fit, grid.initial, count, grid.rule)
    starts = fit.starts
    wanted = [
        (one.label, {name: v for name, v in one.levels.items() if only is None or name in only})
        for one in profiles.groups
    ]
    influence = None
    if grid.rule == "modelled":
        base = float(grid.edges[0])
        smooths = [smoothed_shares(starts, levels, base, label) for label, levels in wanted]
        _warn_of_smooth(fit, dict(wanted), [one.contradicted for one in smooths], grid)
        initial = [one.shares for one in smooths]
        influence = scipy.sparse.hstack([one.influence for one in smooths], format="csr")
        source = grid.rule
    else:
        selections = select_starts(fit, starts, wanted, grid)
        initial = [starts.initial_shares(cells) for cells in selections]
        source = f"observed at ages {ages_used(starts, selections, grid)}"

    def errors() -> ShareErrors:
        rows = count * starts.living
        # Drawing replicates holds about three copies of the parameters' rows, and of these.
        check_room(3 * (len(fit.errors.parameters.values) + rows), fit.errors.parameters)
        if influence is None:
            joint = fit.errors.uncertainty(selections)
        else:
            joint = fit.errors.totals(People(starts.cells, None), influence)
        found = joint.values[-rows:].reshape(count, starts.living, -1)
        if influence is not None and joint.replicated:
            found = positive_errors(np.array(initial), found)
        return list(found), joint.blocks

    return Shares(initial, errors, source, influence)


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


def _warn_of_smooth(
    fit: Fit, groups: Mapping[str, Mapping[str, float]], contradicted: Sequence[bool], grid: Grid
) -> None:
    """Warn if modelled shares are extrapolated or contradicted, or their errors are too small."""
    starts, base = fit.starts, grid.edges[0]
    ahead = {g: starts.cells["age"][starts.of_group(groups[g])].min() - base for g in groups}
    # Beyond the whole margin, the grid itself is warned of.
    late = [label for label in groups if grid.margin / 2 < ahead[label] <= grid.margin]
    if late:
        warn(
            GridWarning,
            f"Nobody in {groups_text(late)} was seen near the base age, {age_text(base)}, so the "
            "modelled shares are extrapolated. Raise `base_age`, or pass initial='stationary'.",
        )
    if any(contradicted):
        warn(
            GridWarning,
            f"Many people in {groups_text(list(itertools.compress(groups, contradicted)))} were seen "
            f"at the base age, {age_text(base)}, in clearly other shares than the modelled ones. The "
            "states change too fast there for a smooth. Leave out `initial`, or fix the shares in it.",
        )
    if not fit.errors_follow_subjects:
        warn(
            InferenceWarning,
            "Modelled shares use each person's states at many ages, but these errors take every "
            "transition for another person's, and so are too small. Use data with an `id`, and "
            "cov='cluster' or the block bootstrap.",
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
