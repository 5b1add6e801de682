"""The account of every row, pair and death."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tidydtms._core.arrays import Array
from tidydtms._core.errors import DataWarning, DtmsError, agreeing, counted, warn
from tidydtms._core.labels import States, fold
from tidydtms._panel.spacing import MOST_LOST, Spacing

# Ledger keys and their wording. In each section, what is supplied or added equals the rest.
_ROWS = {
    "rows": "rows supplied",
    "rows from death_age": "rows added from death_age",
    "rows from alive_until": "rows added from alive_until",
    "rows from counts": "rows added from counts",
    "rows of count 0": "rows with a count of 0",
    "rows without state": "rows with a missing state",
    "rows without place": "rows with a missing id or age",
    "rows duplicate": "rows that duplicate another",
    "rows same year": "rows in the same completed year as the one before",
    "rows after absorption": "rows repeated after absorption",
    "rows unknown": "rows in an unknown state, passed over",
    "rows first": "rows that begin a subject's history",
}
_LOSSES = {
    "first": "no earlier observation",
    "skipped": "under half a step",
    "off step": "not one step apart",
    "unknown": "end in an unknown state",
    "incomplete": "missing covariate or weight",
    "weightless": "weight of 0",
}


def _is_uneven(lost: Array, supplied: Array, factor: float) -> bool:
    """Whether the (pairs, deaths) that are lost have another death rate than those that are kept.

    It must differ by that factor and by 3 standard errors, and move the rate of the rest by 2%.
    """
    kept = supplied - lost
    if not (lost[0] and kept[0] and supplied[1]):
        return False
    low, high = sorted([lost[1] / lost[0], kept[1] / kept[0]])
    rate = supplied[1] / supplied[0]
    error = np.sqrt(rate * (1 - rate) * (1 / lost[0] + 1 / kept[0]))
    moved = abs(kept[1] / kept[0] / rate - 1)
    return bool(high > factor * low and high - low > 3 * error and moved > 0.02)


@dataclass(frozen=True)
class Audit:
    states: States
    spacing: Spacing
    given: frozenset[str]
    """The options that the user set; the others were inferred."""
    ledger: Counter[str]
    ragged: bool
    """Whether the living are often seen at other gaps than one step."""

    def used(self, what: str) -> int:
        return self.ledger[what] - sum(self.ledger[f"{what} {loss}"] for loss in _LOSSES)

    def uneven_loss(self, reason: str) -> str:
        """A sentence on the deaths that were left out for a reason, if they are out of proportion."""
        ledger, whats = self.ledger, ("pairs", "deaths")
        supplied = np.array([ledger[what] - ledger[f"{what} first"] for what in whats], float)
        lost = np.array([ledger[f"{what} {reason}"] for what in whats], float)
        with_subjects = np.array([ledger[f"subjects' {what} {reason}"] for what in whats], float)
        # Whole subjects may be a subpopulation, which has a mortality of its own.
        partly = _is_uneven(lost - with_subjects, supplied - with_subjects, 1)
        if not (partly or _is_uneven(with_subjects, supplied, 2.5)):
            return ""
        pairs, deaths = lost / supplied
        direction = "understated" if deaths > pairs else "overstated"
        return f"That is {deaths:.1%} of deaths but {pairs:.1%} of pairs, so mortality may be {direction}. "

    def settings(self) -> dict[str, str]:
        """Each setting's value, and whether it was given or inferred."""
        values = {
            ("step", "step"): f"{self.spacing.step:g}",
            ("absorbing states", "absorbing"): ", ".join(self.states.absorbing) or "none",
            ("gap rule", "gaps"): self.spacing.gaps,
            ("death rule", "deaths"): self.spacing.deaths.name,
        }
        return {
            name: f"{value} ({'given' if option in self.given else 'inferred'})"
            for (name, option), value in values.items()
        }

    def table(self) -> pd.DataFrame:
        ledger = self.ledger
        items = {item: ledger[key] for key, item in _ROWS.items() if ledger[key] or key == "rows"}
        items["rows that end a pair"] = ledger["pairs"]
        for what in ("pairs", "deaths"):
            items[f"{what} supplied"] = ledger[what]
            for loss, wording in _LOSSES.items():
                count = ledger[f"{what} {loss}"]
                if count:
                    items[f"{what} left out: {wording}"] = count
            items[f"{what} used"] = self.used(what)
        counts = [
            self.used("pairs") - ledger["bridged"],
            len(self.states.absorbing),
            ledger["bridged"],
            self.used("deaths"),
        ]
        units = ["pairs of one step", "number", "pairs of several steps", "deaths"]
        for (name, value), unit, count in zip(self.settings().items(), units, counts, strict=True):
            items[f"{name}: {value}; {unit}"] = count
        return pd.DataFrame({"item": list(items), "count": list(items.values())})

    def warn_of_losses(self) -> None:
        ledger = self.ledger
        count = ledger["rows without place"]
        if count:
            deaths = sum(ledger[f"lost {fold(label)}"] for label in self.states.absorbing)
            share = deaths / max(deaths + ledger["deaths"], 1)
            bias = ""
            if share > 0.02 + count / ledger["rows"]:
                bias = f"That loses {share:.1%} of deaths, so mortality is understated. "
            warn(
                DataWarning,
                f"{counted(count, 'row has', 'rows have')} a state but a missing id or age, and "
                f"{agreeing(count, 'was', 'were')} dropped. {bias}Fill in what is missing to keep "
                f"{agreeing(count, 'it', 'them')}.",
            )
        count = ledger["rows duplicate"]
        if count:
            warn(
                DataWarning,
                f"{counted(count, 'row is an exact duplicate', 'rows are exact duplicates')} of "
                f"another row of the same subject, and {agreeing(count, 'was', 'were')} dropped. "
                "Call drop_duplicates() first to confirm.",
            )
        lost = {
            what: ledger[f"{what} skipped"] + ledger[f"{what} off step"]
            for what in ("pairs", "deaths")
        }
        uneven = self.uneven_loss("off step")
        if uneven or any(lost[what] > MOST_LOST * ledger[what] for what in lost):
            way_out = "gaps='bridge'" if self.spacing.gaps == "drop" else "a shorter `step`"
            warn(
                DataWarning,
                f"{lost['pairs']:,} of {counted(ledger['pairs'], 'pair')} and {lost['deaths']:,} "
                f"of {counted(ledger['deaths'], 'death')} are left out, as they do not fit a step "
                f"of {self.spacing.step:g}. {uneven}This can bias every result. See audit(); "
                f"{way_out} uses them.",
            )

    def check_not_empty(self) -> None:
        if not self.used("pairs"):
            losses = {wording: self.ledger[f"pairs {key}"] for key, wording in _LOSSES.items()}
            causes = [f"{wording} ({count:,})" for wording, count in losses.items() if count]
            raise DtmsError(
                f"There is nothing to fit: every pair is left out. By reason: {'; '.join(causes)}. "
                "Check `step`, `gaps` and the columns used; audit() accounts for each row."
            )
