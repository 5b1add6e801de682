"""The rules for gaps and deaths: which pairs are used, and how many steps each takes."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from tidydtms._core.ages import DEATH_TOLERANCE, NOISE, Lattice, Storage, exact
from tidydtms._core.arrays import Array
from tidydtms._core.codes import distinct, index_type, look_up
from tidydtms._core.errors import check_limit
from tidydtms._panel.gaps import (
    DeathRule,
    Gaps,
    fair_shift,
    infer_deaths,
    whole_steps,
    year_of_death,
)
from tidydtms._panel.options import PanelOptions
from tidydtms._panel.pairs import DEATH, LIVING, UNKNOWN, Pairs

MOST_LOST = 0.05
"""The share of pairs or of deaths that `gaps="auto"` may drop."""


@dataclass(frozen=True)
class Spacing:
    lattice: Lattice
    """The one that the ages lie on; if they are ragged, the multiples of the step."""
    gaps: str
    deaths: DeathRule
    late: float
    """How long after a whole step a death may be stored and still be in that step."""
    closing: bool
    """Whether there are closing pairs, which end alive in an unknown state, and they are used."""
    completed: bool
    """Whether the ages were given in completed years."""
    shift: float | None
    """That of `fair_shift`, if deaths are spread over such a year."""

    @property
    def step(self) -> float:
        return self.lattice.step

    def later(self, ages: Array, steps: Array) -> Array:
        return self.lattice.snap(exact(ages + steps * self.step))


def _one_step(length: Array, ending: Array, step: float) -> Array:
    """Which pairs the drop rule keeps."""
    steps = whole_steps(length, step)
    return np.where(ending == DEATH, steps <= 1, (steps == 1) & (ending == LIVING))


def drop_losses(gaps: Gaps, step: float) -> tuple[float, float]:
    """The shares of pairs, closing ones aside, and of deaths that the drop rule would lose."""
    pairs, deaths = (
        some.share(~_one_step(some.length, some.ending, step))
        for some in (gaps.take(gaps.ending != UNKNOWN), gaps.only(DEATH))
    )
    return pairs, deaths


def settle_spacing(
    gaps: Gaps, lattice: Lattice, storage: Storage, options: PanelOptions, may_bridge: bool
) -> Spacing:
    step, closing = lattice.step, gaps.only(UNKNOWN)
    # Where each subject has a lattice of their own, only the gaps show that ages were rounded.
    error = 2 * storage.error(step)
    if (Lattice(0, step).distance(gaps.length) > error).any():
        error = 2 * storage.noise
    late = max(error, DEATH_TOLERANCE * step)

    named = options.get("deaths") or ("exact" if options.get("death_age") is not None else None)
    deaths = infer_deaths(gaps, step) if named is None else DeathRule(named, True)
    rule: str = options.get("gaps", "auto")
    closes = bool(closing.total) and (rule != "drop" or not may_bridge)
    if rule == "auto":
        lossy = max(drop_losses(gaps, step)) > MOST_LOST + NOISE
        rule = (
            "bridge" if may_bridge and (lossy or (closing.length > step + late).any()) else "drop"
        )
    if rule == "bridge":
        way_out = "That is the longest gap, in steps. Check the ages, or use a longer `step`."
        check_limit("intervals", np.floor(gaps.length.max() / step), way_out)
    completed = options.get("ages") == "completed"
    spread = completed and rule == "bridge" and deaths.name == "exact" and deaths.dated
    shift = fair_shift(gaps.only(DEATH), step) if spread else None
    return Spacing(lattice, rule, deaths, late, closes, completed, shift)


def apply_spacing(pairs: Pairs, spacing: Spacing) -> Pairs:
    """Keep the pairs that the gap rule keeps, and lay each out in steps."""
    span, length, ending = pairs.spans()
    if spacing.gaps == "drop":
        unfit = ~_one_step(length, ending, spacing.step) & (ending != UNKNOWN)
        dropped = {"off step": unfit, "unknown": (ending == UNKNOWN) & (not spacing.closing)}
    else:
        short = (whole_steps(length, spacing.step) == 0) & (ending == LIVING)
        if short.any() and pairs.columns.state is not None:
            pairs = _skip(pairs, short[span], spacing)
            span, length, ending = pairs.spans()
            short = np.zeros(len(length), dtype=bool)
        dropped = {"skipped": short}
    for reason, spans in dropped.items():
        if spans.any():
            lost = look_up(spans, span)
            pairs, span = pairs.without(lost, reason), span[~lost]
    if spacing.gaps == "drop" and not spacing.closing:
        return replace(pairs, steps=np.ones(len(pairs), np.int8))
    steps, since, until = _lay_out(length, ending, spacing)
    number, example = distinct([since, until])
    return replace(
        pairs,
        steps=steps.astype(index_type(int(steps.max(initial=1)) + 1))[span],
        window=number[span],
        windows=np.column_stack([since, until])[example],
    )


def _lay_out(length: Array, ending: Array, spacing: Spacing) -> tuple[Array, Array, Array]:
    """Each span's steps, and the window, in steps, within which absorption fits what was seen.

    A living pair is rounded to whole steps, and never absorbed. A wave death may be in any step. An
    exact one is in the last or, with completed years, within a year. A closing pair keeps its true
    length: it may be absorbed only after that, in the rest of its last step.
    """
    step, closed, died = spacing.step, ending == UNKNOWN, ending == DEATH
    reached = np.ceil((length - spacing.late) / step).clip(1)
    if spacing.gaps == "drop":
        # The deaths that count are those of one step or, if exact, of under one and a half.
        exposure = (length / step).clip(1e-6, 1.5 if spacing.deaths.name == "exact" else 1)
        return np.ones(len(length)), np.where(closed, exposure, 0).round(9), np.ones(len(length))
    steps = np.where(closed, reached, whole_steps(length, step).clip(1))
    since = np.where(closed, (length / step).clip(0, steps), 0)
    until = steps
    if spacing.deaths.name == "exact":
        first, last = reached - 1, reached
        if spacing.shift is not None:
            first, last = year_of_death(length, spacing.shift, step)
        reached = np.ceil(last - DEATH_TOLERANCE).clip(1)
        steps = np.where(died, reached, steps)
        since = np.where(died & (steps > 1), first, since)
        until = np.where(died & (steps > 1), np.minimum(last, steps), steps)
    return steps, since.round(9), until.round(9)


def _skip(pairs: Pairs, short: Array, spacing: Spacing) -> Pairs:
    """Skip observations under half a step after the last one kept, which starts the next pair."""
    assert pairs.subject is not None
    followed = np.append(pairs.subject[1:] == pairs.subject[:-1], False)
    anchor = np.arange(len(pairs), dtype=index_type(len(pairs)))
    skipped = np.zeros(len(pairs), dtype=bool)
    front = np.flatnonzero(short & ~np.append(False, (short & followed)[:-1]))
    while len(front):
        length = pairs.ages[pairs.end[front]] - pairs.ages[pairs.start[anchor[front]]]
        skipped[front] = whole_steps(length, spacing.step) == 0
        front = front[followed[front]]
        carried = front[skipped[front]]
        anchor[carried + 1] = anchor[carried]
        front = front[short[front + 1]] + 1
    moved = replace(
        pairs, row=pairs.row[anchor], start=pairs.start[anchor], origin=pairs.origin[anchor]
    )
    if spacing.closing:  # a last observation still shows that the subject lived until then
        closed = skipped & ~followed & (moved.end > moved.start)
        vague = np.where(closed, len(pairs.states.labels), pairs.destination)
        moved, skipped = replace(moved, destination=vague), skipped & ~closed
    return moved.without(skipped, "skipped")
