"""The warnings about a panel's design, which are drawn from its audit and its gaps.

They are about designs that give a plausible wrong number. Each names the option that settles it.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from tidydtms._core.ages import NOISE
from tidydtms._core.arrays import Array
from tidydtms._core.codes import look_up
from tidydtms._core.errors import agreeing, counted, listing
from tidydtms._core.labels import States, fold, is_death
from tidydtms._core.shards import Shards
from tidydtms._panel.audit import NEGLIGIBLE, Audit
from tidydtms._panel.deaths import may_mean_death
from tidydtms._panel.gaps import MISSTATEMENT, Gaps, fitting_step, infer_deaths
from tidydtms._panel.notices import Harm, Notice, as_typed
from tidydtms._panel.options import Columns
from tidydtms._panel.pairs import DEATH, DEATHS, LIVING, UNDATED, UNKNOWN, Pairs
from tidydtms._panel.spacing import MOST_LOST, drop_losses

_PROBE = 20_000
"""The number of pairs of each piece that `looks_like_changes` looks at."""


def lost_deaths(ledger: Counter[str], states: States) -> float:
    """Return the share of deaths that lack an id or an age, or 0 unless it is out of proportion."""
    deaths = sum(ledger[f"lost {fold(label)}"] for label in states.absorbing)
    share = deaths / max(deaths + ledger["deaths"], 1)
    return share if share > NEGLIGIBLE + ledger["rows without place"] / ledger["rows"] else 0


def looks_like_changes(pairs: Shards[Pairs], step: float) -> bool:
    """Return whether the rows seem to be written when the state changes, and not at visits.

    The signs are that hardly any pair stays in its state, and that many are not one step apart.
    A subject's last pair does not count, since the row that ends observation may repeat a state.
    """

    def counts(piece: Pairs) -> list[int]:
        some = piece.take(slice(_PROBE))
        inner = ~some.last & (some.ending == LIVING)
        length = look_up(some.ages, some.end) - look_up(some.ages, some.start)
        stays = inner & (some.origin == some.destination)
        uneven = inner & (np.abs(length - step) > step / 10)
        return [int(np.count_nonzero(marked)) for marked in (inner, stays, uneven)]

    inner, stays, uneven = np.sum(pairs.collect(counts), axis=0)
    return bool(inner >= 20 and stays <= 0.02 * inner and uneven > inner / 4)


def without_unmatched_follow_up(
    pairs: Shards[Pairs], gaps: Gaps, step: float, by_default: bool, notices: list[Notice]
) -> Shards[Pairs] | None:
    """Note follow-up in which no death was recorded, though several should have been.

    That is what cutting a panel from `from_spells` at some age leaves. So if no death comes over a
    step after a visit, and `alive_until` was only used `by_default`, return the pairs without the
    longer closing pairs. Otherwise return None, and the pairs stand. Three expected deaths are
    enough for that cut, while the warning alone needs ten.
    """
    deaths, closing = gaps.only(*DEATHS), gaps.only(UNKNOWN)
    if not deaths.total or not closing.total:
        return None
    longest = max(float(deaths.length.max()), step) + step / 100
    beyond = (closing.length - longest).clip(0) @ closing.count
    expected = beyond * deaths.total / (gaps.time - beyond)  # at the death rate of all other time
    cut = by_default and longest < 1.02 * step
    if expected < (3 if cut else max(10, NEGLIGIBLE * deaths.total)):
        return None
    # Subjects whose death row was dropped look like survivors, and have a warning of their own.
    ledgers, states = zip(*pairs.collect(lambda p: (p.ledger, p.states)), strict=True)
    explained = lost_deaths(sum(ledgers, Counter[str]()), states[0])
    if explained and not cut:
        return None
    outcome = "Those closing pairs are left out." if cut else "So mortality is understated."
    message = (
        f"Follow-up runs up to {closing.length.max():.3g} beyond the last visit, but no death is "
        f"recorded over {longest:.3g} after a visit, where {expected:,.0f} would be expected. "
        f"{outcome} "
    )
    if explained:
        notices.append(Notice(Harm.DOUBT, f"{message}Fill in the dropped deaths first."))
    else:
        message += (
            "If later rows were removed, cut `alive_until` or the closing rows at the same age. If "
            "the last state is known to last until then, add a row there. If some who died have no "
            "date, give each a death row at the wave at which the death was found."
        )
        notices.append(Notice(Harm.BIAS, message))

    def leave_out(piece: Pairs) -> Pairs:
        length = piece.ages[piece.end] - piece.ages[piece.start]
        return piece.without((piece.ending == UNKNOWN) & (length > longest), "unknown")

    return pairs.map(leave_out) if cut else None


@dataclass(frozen=True)
class Advice:
    """The warnings about a panel's design that are given once its pairs are laid out."""

    audit: Audit
    columns: Columns
    supplied: Gaps
    """The gaps before the gap rule was applied."""
    used: Gaps
    """The gaps that the rule kept."""
    fractional: Array
    """For each ending, whether any age of that kind is not whole."""
    rule_given: bool
    """Whether `deaths` was given, if only for the rows that have no date."""

    def notices(self) -> Iterator[Notice]:
        """Yield each warning that applies."""
        yield from self._of_lost_rows()
        yield from self._of_follow_up()
        yield from self._of_follow_up_column()
        yield from self._of_gaps()
        yield from self._of_duplicates()
        yield from self._of_dates()
        yield from self._of_undated()
        yield from self._of_whole_years()

    def _of_gaps(self) -> Iterator[Notice]:
        """Join all that comes of uneven gaps in one warning, with the options that settle it."""
        parts = [*self._of_lost_pairs(), *self._of_step(), *self._of_death_rule()]
        parts += self._of_bridging()
        if not parts:
            return
        spacing, worst = self.audit.spacing, parts[0]
        options = {name: value for part in parts for name, value in part.options.items()}
        if worst.harm == Harm.BIAS:
            step = fitting_step(self.supplied, spacing.step, MOST_LOST)
            if step is None or (step == spacing.step and spacing.gaps == "bridge"):
                way_out = " Pass a shorter `step` that divides the gaps, with gaps='bridge'."
                options = {}
            else:
                options = ({} if step == spacing.step else {"step": step}) | options
                options["gaps"] = "bridge"
                way_out = f" To use all pairs, with a `step` that fits, pass {as_typed(options)}."
        elif "gaps" in options:
            way_out = f" Pass {as_typed(options)} to confirm."
        else:
            way_out = ""
        message = " ".join(part.message for part in parts) + way_out
        yield Notice(worst.harm, message, options, worst.of_grid)

    def _of_bridging(self) -> Iterator[Notice]:
        """Say so if gaps="auto" chose to bridge because dropping would lose too much."""
        spacing = self.audit.spacing
        if spacing.gaps != "bridge" or "gaps" in self.audit.given:
            return
        pairs, deaths = drop_losses(self.supplied, spacing.step)
        if max(pairs, deaths) > MOST_LOST + NOISE:
            lost, rule = f"{pairs:.0%} of pairs", ""
            if self.audit.ledger["deaths"]:
                lost += f" and {deaths:.0%} of deaths"
                rule = f", with deaths={spacing.deaths.name!r}"
            yield Notice(
                Harm.SLIGHT,
                f"Keeping only pairs one step of {spacing.step:g} apart (gaps='drop') would lose "
                f"{lost}, so the gaps are bridged{rule}.",
                {"gaps": "bridge"},
            )

    def _of_lost_rows(self) -> Iterator[Notice]:
        """Warn of rows that were dropped for a missing id or age."""
        ledger = self.audit.ledger
        count = ledger["rows without place"]
        if count:
            share, bias, how = lost_deaths(ledger, self.audit.states), "", ""
            if share:
                bias = f"That loses {share:.1%} of deaths, so mortality is understated. "
            if any(ledger[f"lost {fold(label)}"] for label in self.audit.states.absorbing):
                how = (
                    " Where the age at death is not known, give the row the age of the wave at "
                    "which the death was found. If other deaths are exact, give those in "
                    "`death_age`, leave it missing for such a row, and leave `deaths` out."
                )
            yield Notice(
                Harm.BIAS if bias else Harm.DOUBT,
                f"{counted(count, 'row has', 'rows have')} a state but a missing id or age, and "
                f"{agreeing(count, 'was', 'were')} dropped. {bias}Fill in what is missing to keep "
                f"{agreeing(count, 'it', 'them')}.{how}",
            )

    def _of_duplicates(self) -> Iterator[Notice]:
        """Warn of rows that were dropped as duplicates."""
        count = self.audit.ledger["rows duplicate"]
        if count:
            yield Notice(
                Harm.SLIGHT,
                f"{counted(count, 'row is an exact duplicate', 'rows are exact duplicates')} of "
                f"another row of the same subject, and {agreeing(count, 'was', 'were')} dropped. "
                "Call drop_duplicates() first to confirm.",
            )

    def _of_dates(self) -> Iterator[Notice]:
        """Warn of death rows that contradict their `death_age` by coming before it."""
        count = self.audit.ledger["deaths before their date"]
        if count > NEGLIGIBLE * self.audit.ledger["deaths"]:
            yield Notice(
                Harm.DOUBT,
                f"For {counted(count, 'subject')}, the death row comes before the age in column "
                f"{self.columns.death_age!r}, and the row's age is used. Correct `death_age`, or "
                "make the age of such a row missing if the date is right.",
            )

    def _of_undated(self) -> Iterator[Notice]:
        """Warn if the rows of deaths that have no `death_age` may have been read the wrong way."""
        audit, ledger, name = self.audit, self.audit.ledger, self.columns.death_age
        spacing, absorbing = audit.spacing, audit.states.absorbing
        if name is None or self.rule_given or spacing.gaps != "bridge":
            return
        deaths = self.used.only(*DEATHS)
        long = deaths.length > spacing.step + spacing.late
        # Beside a plain "dead", a word such as "emigrated" is no cause of death, but a code may be.
        plain = any(map(is_death, absorbing))
        unmarked = {s: ledger[f"unmarked {fold(s)}"] for s in absorbing}
        unsure = {s: n for s, n in unmarked.items() if n and (may_mean_death(s) or not plain)}
        way_out = (
            "The wrong reading can move life expectancy by years. Pass deaths='exact' if such rows "
            "have the exact age, or deaths='wave' if they have the age of a later wave."
        )
        if deaths.share(long & (deaths.ending == UNDATED)) > NEGLIGIBLE and self._rows_are_exact():
            yield Notice(
                Harm.BIAS,
                f"{counted(ledger['undated'], 'death has', 'deaths have')} no age in column "
                f"{name!r}, and {agreeing(ledger['undated'], 'is', 'are')} put at an unknown time "
                f"since the last row. Yet the death rows seem to have the age at death. {way_out}",
                {"deaths": "wave"},
            )
        elif sum(unsure.values()) * deaths.share(long) > NEGLIGIBLE * ledger["deaths"]:
            yield Notice(
                Harm.DOUBT,
                f"The rows in {listing(unsure)} that have no age in column {name!r} are taken as "
                f"exact, since it cannot be told whether they are deaths without a date. {way_out}",
            )

    def _rows_are_exact(self) -> bool:
        """Return whether most dated death rows are at their date. Failing such rows, gaps tell."""
        ledger, gaps = self.audit.ledger, self.used.only(LIVING, UNKNOWN, UNDATED)
        at_date = ledger["dated rows elsewhere"] < ledger["dated rows"] / 2
        if at_date or ledger["dated rows"] >= 20:
            return at_date
        as_rows = replace(gaps, ending=np.where(gaps.ending == UNDATED, DEATH, gaps.ending))
        rule = infer_deaths(as_rows, self.audit.spacing.step)
        return rule.name == "exact" and rule.clear and rule.dated

    def _of_lost_pairs(self) -> Iterator[Notice]:
        """Warn if the gap rule left out many pairs or deaths, or deaths out of proportion."""
        spacing, ledger = self.audit.spacing, self.audit.ledger
        pairs = ledger["pairs skipped"] + ledger["pairs off step"]
        deaths = ledger["deaths skipped"] + ledger["deaths off step"]
        uneven = self.audit.uneven_loss("off step")
        if uneven or pairs > MOST_LOST * ledger["pairs"] or deaths > MOST_LOST * ledger["deaths"]:
            yield Notice(
                Harm.BIAS,
                f"{pairs:,} of {counted(ledger['pairs'], 'pair')} and {deaths:,} of "
                f"{counted(ledger['deaths'], 'death')} are left out, as they do not fit a step of "
                f"{spacing.step:g}. {uneven}This can bias every result. See audit().",
            )

    def _of_step(self) -> Iterator[Notice]:
        """Warn if the gaps of the living, in whole steps, miss the time that passed."""
        step = self.audit.spacing.step
        off = self.used.only(LIVING).misstatement(step)
        if abs(off) > MISSTATEMENT + NOISE:
            yield Notice(
                Harm.BIAS,
                f"A step of {step:g} misstates elapsed time by {off:+.1%}, and expectancies with "
                "it.",
                of_grid=True,
            )

    def _of_death_rule(self) -> Iterator[Notice]:
        """Warn of a doubtful death rule. It matters only for deaths over a step after a visit."""
        spacing, deaths = self.audit.spacing, self.used.only(DEATH)
        matters = deaths.share(deaths.length > spacing.step + spacing.late) > NEGLIGIBLE
        if spacing.gaps == "bridge" and matters and not spacing.deaths.clear:
            yield Notice(
                Harm.DOUBT,
                "The gaps do not make clear whether a death row has the age at death or the age at "
                f"a later wave, so deaths={spacing.deaths.name!r} was assumed. The wrong rule can "
                "move life expectancy by years. Pass deaths='exact' or deaths='wave'.",
                {"deaths": spacing.deaths.name},
            )

    def _of_follow_up(self) -> Iterator[Notice]:
        """Warn if deaths seem to be counted in time that is not counted for the survivors.

        That is so if the drop rule leaves out closing pairs that add over 1% to the time in use.
        Without closing pairs it is likely if deaths are exact, since a register usually runs on
        after the last visit, or if over a tenth come later than the living are seen again.
        """
        spacing, survivors = self.audit.spacing, self.audit.ledger["survivors"]
        living, deaths = self.used.only(LIVING), self.used.only(*DEATHS)
        closing = self.supplied.only(UNKNOWN)
        if not deaths.total:
            return
        if closing.total and not spacing.closing and closing.time > 0.01 * self.used.time:
            yield Notice(
                Harm.BIAS,
                "gaps='drop' leaves out the survivors' closing pairs, "
                f"{closing.time / self.supplied.time:.0%} of all follow-up, but keeps deaths in "
                "that time, so mortality is overstated. Leave `gaps` out, or pass gaps='bridge'.",
            )
        if closing.total or self.columns.alive_until is not None or not survivors:
            return
        way_out = (
            "Name the age to which each survivor's vital status is known in `alive_until`, or give "
            "them a last row with a label in `unknown`. If follow-up really ends at each "
            f"survivor's last row, pass alive_until={self.columns.age!r} to confirm."
        )
        confirmed = {"alive_until": self.columns.age}
        if spacing.deaths.name == "exact":
            usual = living.quantile(0.5) if living.total else spacing.step
            fall = 1 - self.used.time / (self.used.time + usual * survivors)
            yield Notice(
                Harm.BIAS,
                "Deaths have exact ages, but survivors have no closing rows. If deaths are "
                "recorded after the last wave or after dropping out, mortality is overstated: if "
                f"each survivor were followed for one more median gap ({usual:.3g}), the death "
                f"rate would fall by {fall:.0%}. {way_out}",
                confirmed,
            )
        elif spacing.gaps == "bridge" and living.total:
            longest = living.quantile(0.95)
            late = deaths.share(deaths.length > longest + spacing.step / 2)
            if late > 0.1:
                yield Notice(
                    Harm.BIAS,
                    f"{late:.0%} of deaths come long after the last visit (the living are seen "
                    f"again within {longest:.3g}), and survivors have no closing rows. If deaths "
                    "come from a register while the living drop out, mortality is overstated. "
                    f"{way_out}",
                    confirmed,
                )

    def _of_follow_up_column(self) -> Iterator[Notice]:
        """Warn if `alive_until` is unusable for some survivors, or ends before some deaths."""
        ledger, name = self.audit.ledger, self.columns.alive_until
        unusable, unmatched = ledger["follow-up unusable"], ledger["deaths after follow-up"]
        # For the dead the column may merely repeat the last visit. Then it never outlasts a death.
        if ledger["deaths within follow-up"] > NEGLIGIBLE * ledger["deaths"]:
            unmatched += ledger["deaths after a closing visit"]
        if self.used.only(*DEATHS).total and unusable > NEGLIGIBLE * ledger["survivors"]:
            yield Notice(
                Harm.BIAS,
                f"For {unusable:,} of {counted(ledger['survivors'], 'survivor')}, column {name!r} "
                "is missing or below their last age, so their follow-up ends at their last row. If "
                "a death would have been recorded after that, mortality is overstated. Give "
                "`alive_until` as an age, for every survivor.",
            )
        if unmatched > NEGLIGIBLE * ledger["deaths"]:
            yield Notice(
                Harm.BIAS,
                f"{unmatched:,} of {counted(ledger['deaths'], 'death')} "
                f"{agreeing(unmatched, 'comes', 'come')} after the subject's {name!r}. The time "
                "that survivors live after that age does not count, so mortality is overstated. "
                "Raise `alive_until` to the end of the register, or leave out such deaths. If "
                "their date is a placeholder for survivors, name it in `missing`.",
            )

    def _of_whole_years(self) -> Iterator[Notice]:
        """Warn if whole ages may be completed years, where that would misplace dated deaths."""
        spacing, deaths = self.audit.spacing, self.used.only(DEATH)
        dated = spacing.deaths.name == "exact" and spacing.deaths.dated and deaths.total
        # After a visit at exactly a whole age, a quarter of the next year's deaths are in its first
        # quarter. After a visit at any time in that year of age, a sixteenth are.
        first_year = deaths.take(deaths.length <= 1)
        late = first_year.total >= 40 and first_year.share(first_year.length <= 0.25) < 0.125
        whole = not self.fractional[LIVING] and (late or not self.fractional.any())
        if whole and dated and spacing.step <= 2 and "ages" not in self.audit.given:
            yield Notice(
                Harm.DOUBT,
                "Visits are at whole ages, and deaths are dated. If these are years at the last "
                "birthday, everyone is half a year older than stated and deaths are misplaced, "
                "which moves life expectancy by up to a year. Pass ages='completed' if so, or "
                "ages='exact' to confirm.",
                {"ages": "exact"},
            )
