"""The narrow waist: probabilities and initial shares for some groups, with their uncertainty."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tidydtms._core.arrays import Array, normalise, ratio, softmax
from tidydtms._core.errors import (
    DataWarning,
    DtmsError,
    FitWarning,
    GridWarning,
    agreeing,
    check_choice,
    finite_number,
    listing,
    warn,
)
from tidydtms._core.labels import States, age_text
from tidydtms._core.uncertainty import Block

SUM_SLACK = 0.02 + 1e-12
"""Shares that sum to within this of 1 are rescaled."""
SUM_NOISE = 1e-6
MOST_SURVIVORS = 0.05
"""The share of a cohort whose life may rest on the closing rule, or on extrapolation."""


@dataclass(frozen=True)
class Variation:
    """How one group's numbers vary: the `Uncertainty` values of its local parameters."""

    basis: Array | None
    """[interval, origin, rank]. With it, the local parameters [rank, destination] shift the logits
    by `basis @ local`. Without it, they are added to the probabilities one by one."""
    local_errors: Array
    """[local parameter, column]; the last rows are for the initial shares."""
    timing: Array | None = None
    """[interval x origin x destination, column], where the timing comes from estimated rates."""


@dataclass(frozen=True)
class Members:
    """The kinds of people in a mixture. Each has the logits `basis @ design @ coefficients + offset`."""

    basis: Array
    """[interval, origin, rank]"""
    designs: Array
    """[member, rank, term]"""
    coefficients: Array
    """[term, destination]"""
    offset: Array
    """[interval, origin, destination]: minus infinity where a move cannot happen."""
    initial: Array
    """[member, living state]: shares of the whole cohort."""
    coefficient_errors: Array
    """[term, destination, column]"""
    share_errors: Array
    """[member, living state, column]. They need not keep the sum at 1."""
    undetermined: Array | None = None
    """[member, interval, origin]"""

    def __len__(self) -> int:
        return len(self.initial)

    def design(self, some: Array | slice, intervals: slice = slice(None)) -> Array:
        """[member, interval, origin, term]"""
        basis, designs = self.basis[intervals], self.designs[some]
        flat = basis.reshape(-1, basis.shape[-1]) @ designs
        return np.asarray(flat.reshape(len(designs), *basis.shape[:2], -1))

    def probabilities(self, some: Array | slice, intervals: slice = slice(None)) -> Array:
        """[member, interval, origin, destination]"""
        logits = self.design(some, intervals) @ self.coefficients + self.offset[intervals]
        return softmax(logits)


@dataclass(frozen=True)
class Group:
    label: str
    values: dict[str, Any]
    """The `by` variables."""
    probabilities: Array
    """[interval, living origin, destination], before closing."""
    initial: Array
    """[living state]"""
    variation: Variation | None = None
    timing: Array | None = None
    """[interval, origin, destination]: when in the interval moves happen, if the source says."""
    supplied: Array | None = None
    """[interval, origin]: False where a table has no row, for a state that nobody is in then."""
    last_length: float | None = None
    """The length of a life table's open interval, which the grid shares with other groups."""
    undetermined: Array | None = None
    """[interval, origin]: True where the data does not determine the probabilities."""
    members: Members | None = None
    """In a mixture, `probabilities` and `initial` are the whole cohort's, and `variation` holds only
    the shifts of logits that all members share."""


@dataclass(frozen=True)
class ChainData:
    states: States
    edges: Array
    """[interval + 1]: the grid of ages."""
    close: str
    groups: tuple[Group, ...]
    blocks: tuple[Block, ...] = ()
    replicated: bool = False
    from_rates: bool = False
    """Whether the timing is only a mean over moments of change, which no distribution can use."""
    step_inferred: bool = False
    """Whether the grid is of a step that was inferred from ragged gaps."""

    @property
    def width(self) -> int:
        """The number of columns of its uncertainty."""
        return sum(block.width for block in self.blocks)

    def closed(self, probabilities: Array) -> Array:
        """The probabilities [..., interval, origin, destination] as they are used."""
        if self.close != "exit":
            return probabilities
        living = len(self.states.living)
        causes = probabilities[..., -1, :, living:]
        # From a state in which nobody dies at that age, the causes are those of all states.
        for fallback in (causes.sum(axis=-2, keepdims=True), np.ones(1)):
            causes = np.where(causes.sum(axis=-1, keepdims=True).real > 0, causes, fallback)
        closed = probabilities.copy()
        closed[..., -1, :, :living] = 0
        closed[..., -1, :, living:] = normalise(causes) if causes.shape[-1] > 1 else 1
        return closed

    def survival(self, start: int = 0) -> Array:
        """[group, edge]: the share of those alive at edge `start` who are alive, before closing."""
        living = len(self.states.living)
        moves = np.stack([group.probabilities[..., :living] for group in self.groups], axis=1)
        alive = [np.stack([group.initial for group in self.groups])[:, None]]
        for interval in moves:
            alive.append(alive[-1] @ interval)
        survivors = np.sum(alive, axis=(2, 3)).T
        return ratio(survivors, survivors[:, start, None])

    def warn_of_survivors(self, start: int = 0) -> None:
        """Of those alive at edge `start`, closing the chain should cut short few lives."""
        left = np.nan_to_num(self.survival(start)[:, -1]) if self.close == "exit" else np.zeros(1)
        if left.max() > MOST_SURVIVORS:
            among = f" of those alive at {age_text(self.edges[start])}" if start else ""
            warn(
                GridWarning,
                f"{left.max():.0%}{among} {'in' if start else 'of'} group "
                f"{self.groups[int(left.argmax())].label!r} would still be alive at "
                f"{age_text(self.edges[-1])}, but the last interval closes the chain and makes them "
                "die. Raise `exit_age`, or pass close='stop' to count only up to that age, or "
                "close='open'.",
            )

    def undetermined_text(self, group: Group) -> str:
        assert group.undetermined is not None
        places = []
        for origin in np.flatnonzero(group.undetermined.any(axis=0)):
            ages = self.edges[:-1][group.undetermined[:, origin]]
            shown = (
                "every age" if len(ages) == len(self.edges) - 1 else listing(map(age_text, ages), 3)
            )
            places.append(f"{self.states.living[origin]!r} at {shown}")
        return f"moves from {'; '.join(places[:3])}"

    def warn_of_undetermined(self, groups: Sequence[Group]) -> None:
        warn(
            FitWarning,
            f"Some results of {groups_text([group.label for group in groups])} cannot be "
            f"estimated, and are NaN. They depend on {self.undetermined_text(groups[0])}, which "
            "the data does not determine. Use `by`, `at` and `base_age` to keep to what occurs in "
            "the data, or fit a formula without that interaction.",
        )

    def warn_of_indirect_moves(self) -> None:
        """For verbs that take each probability as the work of its own move."""
        if len(self.states.living) == 1:
            return
        if any(group.last_length is not None for group in self.groups):
            warn(
                DataWarning,
                "In a life table with prevalence, the moves between living states only reproduce "
                "the prevalence, and describe no onset or recovery. Rely on totals alone, or fit a "
                "panel.",
            )
        staying = np.array(
            [np.einsum("aii->ai", g.probabilities[..., : len(g.initial)]) for g in self.groups]
        )
        if self.from_rates and np.median(staying, axis=1).min() < 0.95:
            warn(
                GridWarning,
                "A probability from rates includes the paths through other states within an interval, so "
                "part of one move's effect is put down to another. Give from_rates() a shorter `step`, or "
                "change the rates themselves.",
            )

    def warn_of_grid(self, names: Sequence[str]) -> None:
        """`names` are outcomes that count moves between living states."""
        if self.step_inferred and names:
            warn(
                GridWarning,
                f"For {listing(names)}, moves are counted on the grid, whose step of "
                f"{self.edges[1] - self.edges[0]:g} was inferred from uneven gaps. Episodes that are "
                "shorter go uncounted, so episodes and risks come out too low, and durations too "
                "long. Fit with a `step` well below the length of an episode, or pass this `step` "
                "to confirm it.",
            )


def groups_text(labels: Sequence[str]) -> str:
    """Name groups in a message, as "group 'a'" or "groups 'a', 'b'"."""
    return f"{agreeing(labels, 'group', 'groups')} {listing(labels)}"


def read_close(close: Any, states: States) -> str:
    if close is None:
        return "exit" if states.absorbing else "stop"
    check_choice("close", close, ("exit", "stop", "open"))
    if close == "exit" and not states.absorbing:
        raise DtmsError(
            "close='exit' absorbs everyone in the last interval, but there is no absorbing state. "
            "Use close='stop', or name one in `absorbing`."
        )
    return str(close)


def read_initial(initial: Any, states: States) -> Array:
    if not isinstance(initial, Mapping | pd.Series):
        raise DtmsError(
            f"`initial` maps states to shares, such as {{{states.living[0]!r}: 1}}, but is {initial!r}."
        )
    shares = np.zeros(len(states.living))
    for state, share in initial.items():
        if finite_number("initial", share) or states.index(state, "initial") < len(shares):
            shares[states.living_index(state, "initial")] += share
    if shares.min() < 0 or abs(shares.sum() - 1) > SUM_SLACK:
        raise DtmsError(
            f"The `initial` shares must be at least 0 and sum to 1, but are {listing(shares, 50)}, "
            f"with sum {shares.sum():g}."
        )
    if abs(shares.sum() - 1) > SUM_NOISE:
        warn(DataWarning, f"The `initial` shares sum to {shares.sum():g}, and were rescaled to 1.")
    return normalise(shares)


def plain(value: Any) -> Any:
    """A `by` value that every file format and plotting library takes."""
    value = value.item() if isinstance(value, np.generic) else value
    return value if isinstance(value, str | int | float) else str(value)
