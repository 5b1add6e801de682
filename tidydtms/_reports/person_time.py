"""The time that each visit stands for, so that `prevalence` counts time and not visits.

A visit stands for half of the gap on each side of it, which is the trapezoid rule. The whole gap
after it would date every move too late, and the whole gap before it too early. The *step* is the
shortest of the states' usual gaps. A gap of several steps is read once in each, from
the nearer visit, so that its time counts at the ages at which it was spent.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from tidydtms._core.ages import NOISE, Storage
from tidydtms._core.arrays import Array
from tidydtms._panel.histories import Histories
from tidydtms._panel.pairs import Pairs, add_ages

_LONGEST = 3
"""A gap counts for at most this many usual gaps. Nothing is known of the middle of a longer one."""
_MOST_STEPS = 12
"""The step is never shorter than the longest usual gap of a state, divided by this."""
_MOST_READINGS = 36
"""The most parts that one gap is divided into."""
_CALENDAR = 3.1 / 365.25
"""By how much the gaps between monthly or yearly dates differ, in years."""


class Following(NamedTuple):
    """What follows each visit."""

    length: Array
    """The time until the subject is next seen in a living state, or NaN if never."""
    followed: Array
    """Whether follow-up goes on after the visit, if only to a death."""
    reached: Array | None = None
    """For ready-made transitions, the state at the end of the gap, which is itself no visit."""


def gaps_of_histories(visits: Pairs, rows: Histories) -> Following:
    """Return the gaps after the `visits` of a panel. `rows` holds its deaths too."""
    assert visits.subject is not None
    age = visits.ages[visits.start]
    length = np.diff(age, append=np.nan)
    length[visits.last] = np.nan
    until = np.full(int(rows.subject.max(initial=0)) + 1, -np.inf)
    np.fmax.at(until, rows.subject, rows.age.values.to_numpy()[rows.age.codes])
    if rows.follow_up is not None:
        until = np.fmax(until, rows.follow_up[: len(until)])
    return Following(length, until[visits.subject] > age + _CALENDAR)


def gaps_of_transitions(pairs: Pairs) -> Following:
    """Return the gaps after the starts of ready-made transitions."""
    living = pairs.destination < len(pairs.states.living)
    length = np.where(living, pairs.ages[pairs.end] - pairs.ages[pairs.start], np.nan)
    return Following(length, np.ones(len(pairs), bool), pairs.destination)


def is_regular(visits: Pairs, gaps: Following) -> bool:
    """Return whether all gaps are equal, but for the rounding of ages and the calendar."""
    lengths = gaps.length[gaps.length > 0]
    if not len(lengths):
        return True
    mean, storage = lengths.mean(), Storage.of(visits.start_ages)
    rounding = storage.unit if storage.unit < min(1, 0.55 * mean) else 0
    slack = max(rounding, min(_CALENDAR, 0.11 * mean)) + 4 * storage.noise + 1e-3 * mean
    return bool(np.ptp(lengths) <= slack)


def readings(visits: Pairs, gaps: Following, limits: Array) -> Pairs:
    """Return the visits with their time, in steps and parts of steps, as their `copies`.

    Time in another band of age than the visit's own, between these `limits`, is a further pair.
    Without ids, the pairs of one transition become one subject.
    """
    step, after = _lengths(visits, gaps)
    age, state = visits.ages[visits.start], visits.origin
    source = np.arange(len(visits))
    if gaps.reached is None:
        # Before the first visit everyone gets half a step, whatever their state.
        before = np.roll(np.where(visits.last, step, after), 1)
        sides = [_side(source, age, state, gap, step, limits) for gap in (-before, after)]
    else:
        # The start of a transition takes the half step before it from the end of the one before.
        # So each end gives up that half step, and on a regular panel only the starts count.
        lent = np.minimum(after, step) / 2
        seen = np.flatnonzero(~np.isnan(gaps.length))
        end = (age + gaps.length)[seen]
        sides = [
            _side(source, age, state, after, step, limits),
            _side(seen, end, gaps.reached[seen], -after[seen], step, limits),
            pd.DataFrame({"source": source, "age": age, "state": state, "time": lent}),
            pd.DataFrame(
                {"source": seen, "age": end, "state": gaps.reached[seen], "time": -lent[seen]}
            ),
        ]
    found = pd.concat(sides).groupby(["source", "age", "state"], as_index=False)["time"].sum()
    found = found[found["time"] > NOISE * step]
    source, state = found["source"].to_numpy(), found["state"].to_numpy()
    ages, _, start = add_ages(visits.ages, found["age"].to_numpy())
    pairs = visits.take(source)
    return replace(
        pairs,
        ages=ages,
        subject=source if pairs.subject is None else pairs.subject,
        start=start,
        end=start,
        origin=state,
        destination=state,
        copies=found["time"].to_numpy() / step * (1 if pairs.copies is None else pairs.copies),
    )


def _lengths(visits: Pairs, gaps: Following) -> tuple[float, Array]:
    """Return the step, and the length that counts of the gap after each visit.

    Where a death or the end of follow-up forestalls the next visit, the gap is the mean one after
    that state. Those who die within a gap live half of it on average, so the date is not needed.
    """
    seen = np.flatnonzero(gaps.length > 0)
    length, state = gaps.length[seen], visits.origin[seen]
    copies = np.ones(len(seen)) if visits.copies is None else visits.copies[seen]
    usual = [_median(length[state == one], copies[state == one]) for one in np.unique(state)]
    step, longest = max(min(usual), max(usual) / _MOST_STEPS), max(usual)
    if visits.subject is not None:  # a tenth of the subjects may have a slower schedule
        of_subjects = pd.Series(length).groupby(visits.subject[seen]).median()
        longest = max(longest, float(np.quantile(of_subjects.to_numpy(float), 0.9)))
    most, living = _LONGEST * longest, len(visits.states.living)
    time, count = (np.bincount(state, w, living) for w in (copies * length.clip(max=most), copies))
    mean = np.divide(time, count, out=np.full(living, step), where=count > 0)
    unseen = np.where(gaps.followed, mean[visits.origin], step)
    return step, np.where(np.isnan(gaps.length), unseen, gaps.length.clip(max=most))


def _median(values: Array, copies: Array) -> float:
    """Return the median of values that each occur so many times. It is always one of them."""
    order = np.argsort(values)
    return float(values[order[np.searchsorted(np.cumsum(copies[order]), copies.sum() / 2)]])


def _side(
    source: Array, age: Array, state: Array, gap: Array, step: float, limits: Array
) -> pd.DataFrame:
    """Return the time in the nearer half of a gap after each visit, or before it if negative.

    A gap of n parts is read at k = 0, 1, ... n / 2 parts from the visit. The readings at 0 and at
    n / 2 are shared with the other side and the other visit, and so count half.
    """
    parts = np.round(np.abs(gap) / step).clip(1, _MOST_READINGS)
    part = np.abs(gap) / parts
    band = np.searchsorted(limits, age + NOISE, "right")
    own, found = part / 2, []
    for k in range(1, int(parts.max(initial=1)) // 2 + 1):
        rows = np.flatnonzero(2 * k <= parts)
        time = part[rows] * np.where(2 * k == parts[rows], 0.5, 1)
        at = age[rows] + k * gap[rows] / parts[rows]
        away = np.searchsorted(limits, at + NOISE, "right") != band[rows]
        own[rows[~away]] += time[~away]
        found.append((rows[away], at[away], time[away]))
    rows, at, time = map(np.concatenate, zip((np.arange(len(age)), age, own), *found, strict=True))
    return pd.DataFrame({"source": source[rows], "age": at, "state": state[rows], "time": time})
