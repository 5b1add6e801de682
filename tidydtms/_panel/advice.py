"""Warnings about designs that give a plausible wrong number, each with the option that settles it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tidydtms._core.ages import NOISE
from tidydtms._core.arrays import Array
from tidydtms._core.errors import DataWarning, GridWarning, agreeing, counted, warn
from tidydtms._core.shards import Shards
from tidydtms._panel.audit import Audit
from tidydtms._panel.gaps import MISSTATEMENT, Gaps
from tidydtms._panel.options import Columns
from tidydtms._panel.pairs import DEATH, LIVING, UNKNOWN, Pairs
from tidydtms._panel.spacing import MOST_LOST, drop_losses

_PROBE = 20_000


def looks_like_changes(pairs: Shards[Pairs], step: float) -> bool:
    """Whether rows are written when the state changes, and not at visits."""

    def counts(piece: Pairs) -> Array:
        some = piece.take(slice(_PROBE))
        inner = ~some.last & (some.ending == LIVING)
        uneven = np.abs(some.ages[some.end] - some.ages[some.start] - step) > step / 10
        repeats = some.origin == some.destination
        return np.array([inner.sum(), (inner & repeats).sum(), (inner & uneven).sum()])

    inner, repeats, uneven = np.sum(pairs.collect(counts), axis=0)
    return bool(inner >= 20 and repeats <= 0.02 * inner and uneven > inner / 4)


def warn_of_changes(columns: Columns) -> None:
    warn(
        DataWarning,
        "Hardly any row repeats the state before it, so the rows look like the moments of change. "
        "A panel's rows are visits, and a move is spread over the time since the last one, which "
        "dates it too early. Give each survivor a last row at the end of observation, if they lack "
        f"one; then fit from_spells(end=None) with start={columns.age!r} and a short `step`.",
    )


@dataclass(frozen=True)
class Advice:
    audit: Audit
    columns: Columns
    supplied: Gaps
    used: Gaps
    fractional: Array
    """[ending]: whether any age of that kind is not whole."""

    def give(self) -> None:
        self._of_bridging()
        self.audit.warn_of_losses()
        self._of_step()
        self._of_death_rule()
        self._of_follow_up()
        self._of_follow_up_column()
        self._of_whole_years()

    def _of_bridging(self) -> None:
        spacing = self.audit.spacing
        pairs, deaths = drop_losses(self.supplied, spacing.step)
        chosen = spacing.gaps == "bridge" and "gaps" not in self.audit.given
        if chosen and max(pairs, deaths) > MOST_LOST + NOISE:
            warn(
                DataWarning,
                f"Keeping only pairs one step of {spacing.step:g} apart would lose {pairs:.0%} of "
                f"pairs and {deaths:.0%} of deaths, so the gaps are bridged, with "
                f"deaths={spacing.deaths.name!r}. Pass gaps='bridge' to confirm, or gaps='drop'.",
            )

    def _of_step(self) -> None:
        step = self.audit.spacing.step
        off = self.used.only(LIVING).misstatement(step)
        if abs(off) > MISSTATEMENT + NOISE:
            warn(
                GridWarning,
                f"A step of {step:g} misstates elapsed time by {off:+.1%}, and expectancies with it. "
                "Pass a `step` that divides the gaps between observations, with gaps='bridge'.",
            )

    def _of_death_rule(self) -> None:
        spacing, deaths = self.audit.spacing, self.used.only(DEATH)
        matters = deaths.share(deaths.length > spacing.step + spacing.late) > 0.02
        if spacing.gaps == "bridge" and matters and not spacing.deaths.clear:
            warn(
                DataWarning,
                "The gaps do not make clear whether a death row has the age at death or the age at "
                f"a later wave, so deaths={spacing.deaths.name!r} was assumed. The wrong rule can "
                "move life expectancy by years. Pass deaths='exact' or deaths='wave'.",
            )

    def _of_follow_up(self) -> None:
        """Each death must be matched by the time in which it could have been seen."""
        spacing, ledger = self.audit.spacing, self.audit.ledger
        living, deaths = self.used.only(LIVING), self.used.only(DEATH)
        closing = self.supplied.only(UNKNOWN)
        if not deaths.total:
            return
        if closing.total and not spacing.closing and closing.time > 0.01 * self.used.time:
            warn(
                DataWarning,
                "gaps='drop' leaves out the survivors' closing pairs, "
                f"{closing.time / self.supplied.time:.0%} of all follow-up, but keeps deaths in that "
                "time, so mortality is overstated. Leave `gaps` out, or pass gaps='bridge'.",
            )
        if closing.total or self.columns.alive_until is not None or ledger["survivors"] <= 0:
            return
        way_out = (
            "Name the age to which each survivor's vital status is known in `alive_until`, or give "
            "them a last row with a label in `unknown`. If follow-up really ends at each survivor's "
            f"last row, pass alive_until={self.columns.age!r} to confirm."
        )
        usual = living.quantile(0.5) if living.total else spacing.step
        if spacing.deaths.name == "exact":
            fall = 1 - self.used.time / (self.used.time + usual * ledger["survivors"])
            warn(
                DataWarning,
                "Deaths have exact ages, but survivors have no closing rows. If deaths are "
                "recorded after the last wave or after dropping out, mortality is overstated: if "
                f"each survivor were followed for one more median gap ({usual:.3g}), the death "
                f"rate would fall by {fall:.0%}. {way_out}",
            )
        elif spacing.gaps == "bridge" and living.total:
            longest = living.quantile(0.95)
            late = deaths.share(deaths.length > longest + spacing.step / 2)
            if late > 0.1:
                warn(
                    DataWarning,
                    f"{late:.0%} of deaths come long after the last visit (the living are seen again "
                    f"within {longest:.3g}), and survivors have no closing rows. If deaths come from "
                    f"a register while the living drop out, mortality is overstated. {way_out}",
                )

    def _of_follow_up_column(self) -> None:
        ledger, name = self.audit.ledger, self.columns.alive_until
        unusable, unmatched = ledger["follow-up unusable"], ledger["deaths after follow-up"]
        if self.used.only(DEATH).total and unusable > 0.02 * ledger["survivors"]:
            warn(
                DataWarning,
                f"For {unusable:,} of {counted(ledger['survivors'], 'survivor')}, column {name!r} "
                "is missing or below their last age, so their follow-up ends at their last row. If "
                "a death would have been recorded after that, mortality is overstated. Give "
                "`alive_until` as an age, for every survivor.",
            )
        if unmatched > 0.02 * ledger["deaths"]:
            warn(
                DataWarning,
                f"{unmatched:,} of {counted(ledger['deaths'], 'death')} "
                f"{agreeing(unmatched, 'comes', 'come')} after the subject's {name!r}. The time "
                "that survivors live after that age does not count, so mortality is overstated. "
                "Raise `alive_until` to the end of the register, or leave out such deaths.",
            )

    def _of_whole_years(self) -> None:
        spacing, deaths = self.audit.spacing, self.used.only(DEATH)
        dated = spacing.deaths.name == "exact" and spacing.deaths.dated and deaths.total
        # After a visit at exactly a whole age, a quarter of the next year's deaths are in its first
        # quarter. After one at any time in that year of age, a sixteenth are.
        first_year = deaths.take(deaths.length <= 1)
        late = first_year.total >= 40 and first_year.share(first_year.length <= 0.25) < 0.125
        whole = not self.fractional[LIVING] and (late or not self.fractional.any())
        if whole and dated and spacing.step <= 2 and "ages" not in self.audit.given:
            warn(
                DataWarning,
                "Visits are at whole ages, and deaths are dated. If these are years at the last "
                "birthday, everyone is half a year older than stated and deaths are misplaced, "
                "which moves life expectancy by up to a year. Pass ages='completed' if so, or "
                "ages='exact' to confirm.",
            )
