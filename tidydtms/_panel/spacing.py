"""Lay the pairs out in steps: which of them are used, and how many steps each takes.

Under the gap rule "drop", only pairs about one step apart are used. Under "bridge" all are, and
the likelihood sums over the states at the steps that were not seen. Ages in completed years are
made exact beforehand.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from tidydtms._core.ages import DEATH_TOLERANCE, NOISE, Lattice, Storage, exact
from tidydtms._core.arrays import Array
from tidydtms._core.codes import distinct, index_type, look_up, recode, tally
from tidydtms._core.errors import DtmsError, check_limit, listing
from tidydtms._core.shards import Shards
from tidydtms._panel.gaps import (
    DeathRule,
    Gaps,
    fair_offset,
    infer_deaths,
    whole_steps,
    year_of_death,
)
from tidydtms._panel.options import Columns, PanelOptions
from tidydtms._panel.pairs import DEATH, DEATHS, ENDINGS, LIVING, UNDATED, UNKNOWN, Pairs, add_ages

MOST_LOST = 0.05
"""The share of pairs or of deaths that `gaps="auto"` may drop before it bridges instead."""


def fractional_ends(pairs: Pairs) -> Array:
    """Return, for each ending, whether any pair ends so at an age that is not whole.

    A start at such an age counts under LIVING.
    """
    fractional = pairs.ages != pairs.ages.round()
    if not fractional.any():
        return np.zeros(ENDINGS, dtype=bool)
    found = tally(pairs.ending[look_up(fractional, pairs.end)], ENDINGS) > 0
    found[LIVING] |= look_up(fractional, pairs.start).any()
    return found


def to_exact_ages(pairs: Shards[Pairs], fractional: Array, columns: Columns) -> Shards[Pairs]:
    """Move ages in completed years to the middle of their year.

    If any death has decimals, as `fractional_ends` tells, all deaths are taken as exact already.
    The same holds for the ends of closing pairs, and for the rows of undated deaths.
    """
    if fractional[LIVING]:
        starts = np.concatenate(pairs.collect(lambda piece: piece.ages[piece.ages % 1 > 0][:3]))
        raise DtmsError(
            f"ages='completed' needs whole years in column {columns.age!r}, but there are ages "
            f"such as {listing(starts, 3)}. Leave `ages` out if they are exact."
        )

    def move(piece: Pairs) -> Pairs:
        ages, same, middle = add_ages(piece.ages, piece.ages + 0.5)
        start = recode(piece.start, middle)
        end = np.where(fractional[piece.ending], recode(piece.end, same), recode(piece.end, middle))
        return replace(piece, ages=ages, start=start, end=end)

    return pairs.map(move)


@dataclass(frozen=True)
class Spacing:
    """The rules, given or inferred, by which pairs are laid out in steps."""

    lattice: Lattice
    """The lattice that pairs start on or, if their ages are ragged, the multiples of the step."""
    gaps: str
    """The gap rule, which is "drop" or "bridge"."""
    deaths: DeathRule
    late: float
    """How long after a whole step a death may be stored and still be in that step."""
    closing: bool
    """Whether there are closing pairs, which end alive in an unknown state, and they are used."""
    completed: bool
    """Whether the ages were given in completed years."""
    death_offset: float | None
    """The result of `fair_offset`, or None unless deaths are spread over their completed year."""

    @property
    def step(self) -> float:
        return self.lattice.step

    def later(self, ages: Array, steps: Array) -> Array:
        """Return the ages so many steps later, as points of the lattice if they are near any."""
        return self.lattice.snap(exact(ages + steps * self.step))


def off_step(length: Array, ending: Array, step: float) -> Array:
    """Return which gaps the drop rule leaves out for their length.

    It keeps living pairs of 0.5 to under 1.5 steps, and deaths of under 1.5 steps. Closing pairs
    are never left out for their length.
    """
    steps = whole_steps(length, step)
    return np.where(np.isin(ending, DEATHS), steps > 1, (steps != 1) & (ending == LIVING))


def drop_losses(gaps: Gaps, step: float) -> tuple[float, float]:
    """Return the shares of pairs, closing ones aside, and of deaths that the drop rule loses."""
    pairs, deaths = (
        some.share(off_step(some.length, some.ending, step))
        for some in (gaps.take(gaps.ending != UNKNOWN), gaps.only(*DEATHS))
    )
    return pairs, deaths


def settle_spacing(
    gaps: Gaps, lattice: Lattice, storage: Storage, options: PanelOptions, may_bridge: bool
) -> Spacing:
    """Take each rule from the options, or else infer it from the gaps.

    `may_bridge` is false for method="counts", which cannot bridge. That method uses closing pairs
    even under an explicit gaps="drop".
    """
    step, closings = lattice.step, gaps.only(UNKNOWN)
    # Where each subject has a lattice of their own, only the gaps show that ages were rounded.
    error = 2 * storage.error(step)
    if (Lattice(0, step).distance(gaps.length) > error).any():
        error = 2 * storage.noise
    late = max(error, DEATH_TOLERANCE * step)

    named: str | None = options.get("deaths")
    if options.get("death_age") is not None:
        dated, undated = (gaps.only(ending).total for ending in (DEATH, UNDATED))
        if named is None:
            named = "wave" if undated and not dated else "exact"
        elif dated and undated:  # "wave" was said of the rows, so the dates must show it themselves
            shown = infer_deaths(gaps, step)
            named = shown.name if shown.clear else "exact"
    deaths = infer_deaths(gaps, step) if named is None else DeathRule(named, clear=True)
    rule: str = options.get("gaps", "auto")
    closing = bool(closings.total) and (rule != "drop" or not may_bridge)
    if rule == "auto":
        lossy = max(drop_losses(gaps, step)) > MOST_LOST + NOISE
        long_closing = (closings.length > step + late).any()
        rule = "bridge" if may_bridge and (lossy or long_closing) else "drop"
    if rule == "bridge":
        way_out = "That is the longest gap, in steps. Check the ages, or use a longer `step`."
        check_limit("intervals", np.floor(gaps.length.max() / step), way_out)
    completed = options.get("ages") == "completed"
    spread = completed and rule == "bridge" and deaths.name == "exact" and deaths.dated
    offset = fair_offset(gaps.only(DEATH), step) if spread else None
    return Spacing(lattice, rule, deaths, late, closing, completed, offset)


def apply_spacing(pairs: Pairs, spacing: Spacing) -> Pairs:
    """Keep the pairs that the gap rule keeps, and fill in their steps and windows."""
    span, length, ending = pairs.spans()
    if spacing.gaps == "drop":
        dropped = {"off step": off_step(length, ending, spacing.step)}
        if not spacing.closing:
            dropped["unknown"] = ending == UNKNOWN
    else:
        short = (whole_steps(length, spacing.step) == 0) & (ending == LIVING)
        dropped = {"skipped": short}
        # In a panel, a short pair joins the next one. Ready-made transitions are just left out.
        if short.any() and pairs.columns.state is not None:
            pairs = _skip(pairs, look_up(short, span), spacing)
            span, length, ending = pairs.spans()
            dropped = {}
    for reason, spans in dropped.items():
        if spans.any():
            lost = look_up(spans, span)
            pairs, span = pairs.without(lost, reason), span[~lost]
    if spacing.gaps == "drop" and not spacing.closing:
        return replace(pairs, steps=np.ones(len(pairs), np.int8))
    steps, since, until = _lay_out(length, ending, spacing)
    if pairs.unseen is not None and np.isfinite(pairs.unseen).any():
        # A row in an unknown state shows that an undated death came later, in the last few steps.
        span, steps, since, until = np.arange(len(span)), steps[span], since[span], until[span]
        within = whole_steps(pairs.unseen[pairs.subject], spacing.step).clip(1)
        since = np.where(pairs.ending == UNDATED, (steps - within).clip(0), since)
    window, example = distinct([since, until])
    return replace(
        pairs,
        steps=look_up(steps.astype(index_type(int(steps.max(initial=1)) + 1)), span),
        window=look_up(window, span),
        windows=np.column_stack([since[example], until[example]]),
    )


def _lay_out(length: Array, ending: Array, spacing: Spacing) -> tuple[Array, Array, Array]:
    """Return each span's steps, and the window (since, until) in which absorption fits the data.

    The window is in steps from the start of the pair.

    - A living pair is rounded to whole steps, and is never absorbed.
    - A wave death may be in any of its steps, and so may an undated one beside exact deaths.
    - An exact death is in its last step or, with completed years, within a year.
    - A closing pair keeps its true length. It may be absorbed only after that, in the rest of its
      last step. Under the drop rule it is one step, and `since` is its exposure.
    """
    step, closed, died = spacing.step, ending == UNKNOWN, ending == DEATH
    if spacing.gaps == "drop":
        # Exposure ends where deaths cease to count: at one step or, if they are exact, at 1.5.
        exposure = (length / step).clip(1e-6, 1.5 if spacing.deaths.name == "exact" else 1)
        return np.ones(len(length)), np.where(closed, exposure, 0).round(9), np.ones(len(length))
    reached = np.ceil((length - spacing.late) / step).clip(1)
    steps = np.where(closed, reached, whole_steps(length, step).clip(1))
    since = np.where(closed, (length / step).clip(0, steps), 0)
    until = steps
    if spacing.deaths.name == "exact":
        first, last = reached - 1, reached
        if spacing.death_offset is not None:
            first, last = year_of_death(length, spacing.death_offset, step)
        steps = np.where(died, np.ceil(last - DEATH_TOLERANCE).clip(1), steps)
        since = np.where(died & (steps > 1), first, since)
        until = np.where(died & (steps > 1), np.minimum(last, steps), steps)
    return steps, since.round(9), until.round(9)


def _skip(pairs: Pairs, short: Array, spacing: Spacing) -> Pairs:
    """Skip each observation that comes under half a step after the last one kept.

    `short` marks the living pairs of under half a step. When a pair's end is skipped, the next
    pair starts where that pair did. All runs of short pairs are walked at once, a pair at a time,
    and `front` holds the pair that has been reached in each run.
    """
    followed = ~pairs.last
    anchor = np.arange(len(pairs), dtype=index_type(len(pairs)))  # the pair whose start is used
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
        destination = np.where(closed, len(pairs.states.labels), pairs.destination)
        moved = replace(moved, destination=destination)
        skipped &= ~closed
    return moved.without(skipped, "skipped")
