"""The grid of ages on which a model is turned into a chain."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal, TypedDict

import numpy as np

from tidydtms._chain.data import MOST_SURVIVORS, ChainData, read_close, read_initial
from tidydtms._core.ages import NOISE, TOLERANCE
from tidydtms._core.arrays import Array
from tidydtms._core.errors import DtmsError, GridWarning, check_limit, finite_number, warn
from tidydtms._core.labels import age_text, as_list, range_text
from tidydtms._fit.fit import Fit


class GridOptions(TypedDict, total=False):
    """The options of a chain that a fit can set defaults for. `Model.chain` describes each."""

    base_age: float | None
    exit_age: float | None
    close: Literal["exit", "stop", "open"] | None
    initial: Mapping[Any, float] | None
    initial_ages: tuple[float, float] | None


class Grid:
    """The `GridOptions`, checked, with the fit's defaults filled in.

    `edges` holds the ages of the grid, and `close` the closing rule. `initial` holds fixed initial
    shares, if there are any. `initial_ages` is the window in which shares and people are observed;
    if its end is None, it is widened until it holds enough transitions.
    """

    def __init__(self, fit: Fit, options: Mapping[str, Any]) -> None:
        given = {name: value for name, value in options.items() if value is not None}
        defaults = {name: value for name, value in fit.options.grid.items() if value is not None}
        # `initial` and `initial_ages` are alternatives, so giving either overrides both defaults.
        # In an average they are not, as the window still chooses the people.
        averaged = options.get("average") is not None
        if given.keys() & {"initial", "initial_ages"} and not (averaged and "initial" in given):
            defaults = {name: v for name, v in defaults.items() if not name.startswith("initial")}
        chosen = defaults | given
        if chosen.keys() >= {"initial", "initial_ages"} and not averaged:
            raise DtmsError(
                "Give fixed shares in `initial` or a window in `initial_ages`, not both."
            )
        self.close = read_close(chosen.get("close"), fit.states)
        self.edges = _edges(fit, chosen.get("base_age"), chosen.get("exit_age"), self.close)
        self.initial = read_initial(chosen["initial"], fit.states) if "initial" in chosen else None
        self.initial_ages: tuple[float, float | None] = (float(self.edges[0]), None)
        moved = self.edges[0] != fit.ages.grid.origin
        self._inherits_window = moved and "initial_ages" in defaults
        if "initial_ages" in chosen:
            ages = [finite_number("initial_ages", age) for age in as_list(chosen["initial_ages"])]
            if len(ages) != 2 or ages[0] >= ages[1]:
                raise DtmsError(
                    "`initial_ages` is a window (from, to), `to` excluded, not "
                    f"{chosen['initial_ages']}."
                )
            self.initial_ages = (fit.ages.grid.typed(ages[0]), fit.ages.grid.typed(ages[1]))

    def warn_of_borrowed_window(self) -> None:
        """Warn if a new base age lies outside the window of initial ages that the fit was given."""
        low, high = self.initial_ages
        if self._inherits_window and high is not None and not low <= self.edges[0] < high:
            warn(
                GridWarning,
                f"`base_age` is {age_text(self.edges[0])}, but the initial shares are those at "
                f"ages {range_text(low, high)}, the fit's `initial_ages`. Pass `initial_ages` here "
                "too.",
            )

    def warn_of_extrapolation(self, fit: Fit, chain: ChainData, observed: Array) -> None:
        """Warn if the grid reaches well beyond the ages of the sample, or those of one group.

        `observed` holds the youngest and the oldest age of each group. "Well beyond" is more than
        two steps, and more than a tenth of the sample's range of ages.
        """
        ages = fit.ages
        first, last = self.edges[0], self.edges[-1]
        margin = max(2 * fit.audit.spacing.step, (ages.oldest - ages.youngest) / 10)
        whose, seen = "", (ages.youngest, ages.oldest)
        if max(ages.youngest - first, last - ages.oldest) <= margin:
            # A group's data may end early. That matters only if many of it live beyond that age.
            early, late = observed[:, 0] - first > margin, last - observed[:, 1] > margin
            if not (early | late).any():
                return
            for group, survival in enumerate(chain.survival()):
                alive = np.interp(observed[group, 1], self.edges, survival)
                if early[group] or (late[group] and alive > MOST_SURVIVORS):
                    whose, seen = f" of group {chain.groups[group].label!r}", observed[group]
                    break
            else:
                return
        warn(
            GridWarning,
            f"The grid {range_text(first, last)} reaches well beyond the observed ages{whose}, "
            f"{range_text(round(seen[0], 2), round(seen[1], 2))}, so results rest on "
            "extrapolation. Check `base_age` and `exit_age`, and look at probabilities().",
        )


def _edges(fit: Fit, base_age: Any, exit_age: Any, close: str) -> Array:
    """Return the ages of the grid, from the base age to the exit age.

    By default the grid covers the oldest observed age. Unless counting stops there, that age lies
    within the last interval, and not at its end.
    """
    grid = fit.ages.observed
    if base_age is not None:
        grid = grid.through(grid.typed(finite_number("base_age", base_age)))
    first, step = grid.origin, grid.step
    if exit_age is None:
        steps = float(grid.steps(fit.ages.oldest))
        count = np.ceil(steps - TOLERANCE) if close == "stop" else np.floor(steps + TOLERANCE) + 1
    else:
        steps = float(grid.steps(grid.typed(finite_number("exit_age", exit_age))))
        count = round(steps)
    check_limit(
        "intervals", count, "Narrow `base_age` and `exit_age`, or fit with a longer `step`."
    )
    if count < 1:
        last = fit.ages.oldest if exit_age is None else exit_age
        raise DtmsError(
            f"`exit_age` ({age_text(last)}) must be at least a step above `base_age` "
            f"({age_text(first)})."
        )
    if exit_age is not None and abs(steps - count) > NOISE:
        near = [age_text(first + step * k) for k in (np.floor(steps), np.ceil(steps))]
        raise DtmsError(
            f"`exit_age` {age_text(exit_age)} is not on the grid that starts at {age_text(first)} "
            f"with a step of {step:g}. Use {near[0]} or {near[1]}."
        )
    return grid.at(np.arange(int(count) + 1))
