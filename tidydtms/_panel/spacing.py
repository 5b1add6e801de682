"""The step, and the rules for gaps and deaths: inferring them and applying them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tidydtms._core.ages import DEATH_TOLERANCE, NOISE, Lattice, Storage, exact, tidy_step
from tidydtms._core.arrays import Array, weighted_quantile
from tidydtms._core.codes import index_type, look_up, tally
from tidydtms._core.errors import DtmsError, check_limit, warn
from tidydtms._core.shards import Shards
from tidydtms._panel.options import PanelOptions
from tidydtms._panel.pairs import DEATH, LIVING, UNKNOWN, Pairs

_SHORT_STEPS = np.array([1 / 2, 1 / 4, 1 / 12, 1 / 52])
_MISSTATEMENT = 0.02
_KEPT = 0.95


@dataclass(frozen=True)
class Spacing:
    lattice: Lattice
    """The one that the ages lie on; if they are ragged, the multiples of the step."""
    gaps: str
    deaths: str
    late: float
    """How long after a whole step a death may be stored and still be in that step."""

    @property
    def step(self) -> float:
        return self.lattice.step

    def later(self, ages: Array, steps: Array) -> Array:
        return self.lattice.snap(exact(ages + steps * self.step))


@dataclass(frozen=True)
class Gaps:
    """How often each gap occurs with each way of ending."""

    length: Array
    ending: Array
    count: Array

    @classmethod
    def of(cls, pairs: Pairs) -> Gaps:
        span, length, ending = pairs.spans()
        return cls.merge([cls(length, ending, tally(span, len(length), pairs.copies))])

    @classmethod
    def merge(cls, pieces: Sequence[Gaps]) -> Gaps:
        length = np.concatenate([piece.length for piece in pieces]).round(9)
        ending = np.concatenate([piece.ending for piece in pieces])
        lengths, number = np.unique(length, return_inverse=True)
        weights = np.concatenate([piece.count for piece in pieces])
        count = np.bincount(number * 3 + ending, weights, 3 * len(lengths))
        used = np.flatnonzero(count)
        return cls(lengths[used // 3], used % 3, count[used])

    def take(self, chosen: Array) -> Gaps:
        return Gaps(self.length[chosen], self.ending[chosen], self.count[chosen])

    def only(self, ending: int) -> Gaps:
        return self.take(self.ending == ending)

    def share(self, chosen: Array) -> float:
        return float(self.count[chosen].sum() / max(self.count.sum(), 1))

    def quantile(self, share: float) -> float:
        return float(weighted_quantile(self.length, self.count, share))

    def misstatement(self, step: float) -> float:
        """By what share the gaps, in whole steps, overstate the time that passed."""
        passed = self.length @ self.count
        return float(_rounded(self.length, step) * step @ self.count / passed - 1) if passed else 0


def _rounded(length: Array, step: float) -> Array:
    steps: Array = np.floor(length / step + 0.5 + NOISE)
    return steps


def _one_step(length: Array, ending: Array, step: float) -> Array:
    """Which pairs the drop rule keeps."""
    steps = _rounded(length, step)
    return np.where(ending == DEATH, steps <= 1, (steps == 1) & (ending == LIVING))


def infer_step(gaps: Gaps, storage: Storage) -> float:
    living = gaps.take((gaps.ending == LIVING) & (gaps.length > 0))
    if not len(living.length):
        living = gaps.take(gaps.length > 0)
    if not len(living.length):
        raise DtmsError(
            "No time passes between any two observations. Check the ages, or give `step`."
        )
    rounded = storage.step_behind(living.length, living.count)
    if rounded is not None:
        return rounded
    median = living.quantile(0.5)
    step = float(np.floor(median + 0.5))
    if median < 0.75:
        step = float(_SHORT_STEPS[np.abs(_SHORT_STEPS - median).argmin()])
    if living.count.max() > living.count.sum() / 2:
        commonest = tidy_step(float(living.length[living.count.argmax()]))
        # Monthly ages stored with two decimals are mostly 0.08 apart, yet their step is 1/12.
        off = [abs(living.misstatement(length)) for length in (step, commonest)]
        if not (abs(commonest / step - 1) < 0.05 and off[0] <= _MISSTATEMENT < off[1]):
            step = commonest
    for _ in range(3):
        if abs(living.misstatement(step)) <= _MISSTATEMENT:
            break
        step /= 2
    return step


def _infer_deaths(gaps: Gaps, step: float) -> str:
    living, deaths = gaps.only(LIVING), gaps.only(DEATH)
    usual = living.quantile(0.5) if len(living.length) else step
    return "exact" if deaths.share(deaths.length <= usual / 2) >= 0.1 else "wave"


def find_lattice(pairs: Shards[Pairs], step: float, storage: Storage) -> Lattice:
    """The lattice that all pairs start on. If there is none, its tolerance is 0."""
    youngest = min(pairs.collect(lambda p: p.ages[p.start.min()] if len(p) else np.inf))
    count = max(pairs.collect(lambda piece: len(piece.start_ages)))
    candidates = storage.lattices(step, youngest, count)

    def distances(piece: Pairs) -> list[float]:
        starts = piece.start_ages
        return [lattice.distance(starts).max(initial=0) for lattice in candidates]

    for lattice, furthest in zip(candidates, np.max(pairs.collect(distances), axis=0), strict=True):
        if furthest <= lattice.tolerance:
            return replace(
                lattice, tolerance=max(furthest, min(storage.error(step), lattice.tolerance))
            )
    return Lattice(0, step)


def settle_spacing(
    gaps: Gaps, lattice: Lattice, storage: Storage, options: PanelOptions, may_bridge: bool
) -> Spacing:
    step = lattice.step
    dated = options.get("death_age") is not None
    deaths = options.get("deaths") or ("exact" if dated else _infer_deaths(gaps, step))
    rule: str = options.get("gaps", "auto")
    if rule == "auto":
        lost = [
            some.share(~_one_step(some.length, some.ending, step))
            for some in (gaps, gaps.only(DEATH))
        ]
        rule = "bridge" if may_bridge and max(lost) > 1 - _KEPT + NOISE else "drop"
        if rule == "bridge":
            warn(
                f"Keeping only pairs one step of {step:g} apart would lose {lost[0]:.0%} of pairs "
                f"and {lost[1]:.0%} of deaths, so the gaps are bridged, with deaths={deaths!r}. "
                "Pass gaps='bridge' to confirm, or gaps='drop'."
            )
    if rule == "bridge":
        way_out = "That is the longest gap, in steps. Check the ages, or use a longer `step`."
        check_limit("intervals", np.floor(gaps.length.max() / step), way_out)
    # Where each subject has a lattice of their own, only the gaps show that ages were rounded.
    error = 2 * storage.error(step)
    if (Lattice(0, step).distance(gaps.length) > error).any():
        error = 2 * storage.noise
    return Spacing(lattice, rule, deaths, max(error, DEATH_TOLERANCE * step))


def apply_spacing(pairs: Pairs, spacing: Spacing) -> Pairs:
    """Keep the pairs that the gap rule keeps, and count the steps of each."""
    span, length, ending = pairs.spans()
    step = spacing.step
    if spacing.gaps == "drop":
        if (ending == UNKNOWN).any():
            pairs = pairs.without(pairs.ending == UNKNOWN, "unknown")
            span, length, ending = pairs.spans()
        pairs = pairs.without(look_up(~_one_step(length, ending, step), span), "off step")
        return replace(pairs, steps=np.ones(len(pairs), np.int8))
    short = ((_rounded(length, step) == 0) & (ending != DEATH))[span]
    if short.any():
        chained = pairs.columns.state is not None
        pairs = _skip(pairs, short, step) if chained else pairs.without(short, "skipped")
        span, length, ending = pairs.spans()
    steps = _rounded(length, step)
    if spacing.deaths == "exact":
        steps = np.where(ending == DEATH, np.ceil((length - spacing.late) / step), steps)
    steps = steps.clip(1)
    return replace(pairs, steps=steps.astype(index_type(int(steps.max(initial=1)) + 1))[span])


def _skip(pairs: Pairs, short: Array, step: float) -> Pairs:
    """Skip observations under half a step after the last one kept, which starts the next pair."""
    assert pairs.subject is not None
    followed = np.append(pairs.subject[1:] == pairs.subject[:-1], False)
    anchor = np.arange(len(pairs), dtype=index_type(len(pairs)))
    skipped = np.zeros(len(pairs), dtype=bool)
    front = np.flatnonzero(short & ~np.append(False, (short & followed)[:-1]))
    while len(front):
        length = pairs.ages[pairs.end[front]] - pairs.ages[pairs.start[anchor[front]]]
        skipped[front] = _rounded(length, step) == 0
        front = front[followed[front]]
        carried = front[skipped[front]]
        anchor[carried + 1] = anchor[carried]
        front = front[short[front + 1]] + 1
    moved = replace(
        pairs, row=pairs.row[anchor], start=pairs.start[anchor], origin=pairs.origin[anchor]
    )
    return moved.without(skipped, "skipped")


def warn_of_bias(used: Gaps, spacing: Spacing) -> None:
    """Warn where the pairs that are used would give a plausible wrong number."""
    living, deaths = used.only(LIVING), used.only(DEATH)
    off = living.misstatement(spacing.step)
    if abs(off) > _MISSTATEMENT + NOISE:
        warn(
            f"A step of {spacing.step:g} misstates elapsed time by {off:+.1%}, and expectancies "
            "with it. Pass a `step` that divides the gaps between observations, with gaps='bridge'."
        )
    if spacing.gaps == "bridge" and len(living.length) and not (used.ending == UNKNOWN).any():
        usual = living.quantile(0.95)
        late = deaths.length > usual + spacing.step / 2
        if deaths.share(late) > 0.1:
            warn(
                f"{deaths.share(late):.0%} of deaths come long after the last visit (the living are "
                f"seen again within {usual:.3g}), and survivors have no closing row. If deaths come "
                "from a register while the living drop out, mortality is overstated. Give each "
                "survivor a last row at the end of follow-up, and name its label in `unknown`."
            )
