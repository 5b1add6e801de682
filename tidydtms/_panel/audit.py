"""The account of every row, pair and death."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

import pandas as pd

from tidydtms._core.errors import DtmsError, warn
from tidydtms._core.labels import States
from tidydtms._panel.spacing import Spacing

# Ledger keys and their wording. In each section, what is supplied or added equals the rest.
_ROWS = {
    "rows": "rows supplied",
    "rows from death_age": "rows added from death_age",
    "rows from counts": "rows added from counts",
    "rows of count 0": "rows with a count of 0",
    "rows without state": "rows with a missing state",
    "rows without place": "rows with a missing id or age",
    "rows duplicate": "rows that duplicate another",
    "rows after absorption": "rows repeated after absorption",
    "rows unknown": "rows in an unknown state, passed over",
    "rows first": "rows that begin a subject's history",
}
_LOSSES = {
    "first": "left out: no earlier observation",
    "skipped": "left out: under half a step",
    "off step": "left out: not one step apart",
    "unknown": "left out: end in an unknown state",
    "incomplete": "left out: missing covariate or weight",
    "weightless": "left out: weight of 0",
}


@dataclass(frozen=True)
class Audit:
    states: States
    spacing: Spacing
    given: frozenset[str]
    """The options that the user set; the others were inferred."""
    ledger: Counter[str]

    def used(self, what: str) -> int:
        return self.ledger[what] - sum(self.ledger[f"{what} {loss}"] for loss in _LOSSES)

    def settings(self) -> dict[str, str]:
        """Each setting's value, and whether it was given or inferred."""
        values = {
            ("step", "step"): f"{self.spacing.step:g}",
            ("absorbing states", "absorbing"): ", ".join(self.states.absorbing) or "none",
            ("gap rule", "gaps"): self.spacing.gaps,
            ("death rule", "deaths"): self.spacing.deaths,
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
                    items[f"{what} {wording}"] = count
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
            warn(f"{count:,} rows have a state but a missing id or age, and were dropped.")
        count = ledger["rows duplicate"]
        if count:
            warn(
                f"{count:,} rows are exact duplicates of another row of their subject, and were "
                "dropped. Remove them with drop_duplicates() to confirm."
            )
        lost = {
            what: sum(ledger[f"{what} {loss}"] for loss in ("skipped", "off step", "unknown"))
            for what in ("pairs", "deaths")
        }
        if any(lost[what] > 0.05 * ledger[what] for what in lost):
            way_out = "gaps='bridge'" if self.spacing.gaps == "drop" else "a shorter `step`"
            warn(
                f"{lost['pairs']:,} of {ledger['pairs']:,} pairs and {lost['deaths']:,} of "
                f"{ledger['deaths']:,} deaths are left out, as they do not fit a step of "
                f"{self.spacing.step:g}. This can bias every result. See audit(); {way_out} "
                "uses them."
            )

    def check_not_empty(self) -> None:
        if not self.used("pairs"):
            losses = {wording: self.ledger[f"pairs {key}"] for key, wording in _LOSSES.items()}
            causes = [f"{wording} ({count:,})" for wording, count in losses.items() if count]
            raise DtmsError(
                f"There is nothing to fit: every pair is {'; '.join(causes)}. "
                "Check `step`, `gaps` and the columns used; audit() accounts for each row."
            )
