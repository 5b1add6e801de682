"""Which key of a table goes along the axis, into colours, into line styles, and into panels."""

from __future__ import annotations

from dataclasses import dataclass

from tidydtms._core.errors import DtmsError, check_choice
from tidydtms._tables.result import Result

_KINDS = ("points", "lines", "bars", "steps", "stacked")
_AGES = ("age", "from_age", "age_range")
_QUANTITIES = ("reward", "measure")
_STATES = ("outcome_state", "destination")
_KNOWN = (
    *_AGES,
    *_QUANTITIES,
    *_STATES,
    "initial_state",
    "origin",
    "term",
    "contrast",
    "value",
    "component",
    "band",
)
_MOST_BARS = 15
_MOST_STYLES = 4


@dataclass(frozen=True)
class FigureLayout:
    kind: str
    along: list[str]
    """The keys on the axis that is not the estimate's."""
    colour: str | None
    style: str | None
    panels: list[str]

    @property
    def over_age(self) -> bool:
        """Whether estimates go up the page, along a scale; if not, they go across, in labelled rows."""
        if self.kind == "stacked":
            return self.along == ["age"]
        return self.kind != "points" and self.along != ["component"]


def choose_layout(result: Result, kind: str | None) -> FigureLayout:
    frame, keys = result.frame, result.schema.keys
    if kind is not None:
        check_choice("kind", kind, _KINDS)
    if any(frame[key].isna().any() for key in keys if key not in ("from_age", "measure", "group")):
        raise DtmsError("plot() needs rows of one kind. Plot each of the joined tables by itself.")
    varying = [key for key in keys if frame[key].nunique(dropna=False) > 1]
    if (
        "from_age" in varying
        and "age_range" in varying
        and not (frame.groupby("from_age")["age_range"].nunique() > 1).any()
    ):
        varying.remove("age_range")  # it only repeats `from_age`
    complete = [key for key in keys if frame[key].notna().all()]
    numeric = [k for k in complete if frame[k].dtype.kind in "if" or k == "age_range"]
    value = "value" if "value" in numeric else None
    age = next((key for key in _AGES if key in varying and key in numeric), None)
    if kind is None and "component" in keys:
        kind = "bars"
    if kind is None:
        kind = "lines" if age else "points"
        if value:
            kind = "bars" if frame[value].nunique() <= _MOST_BARS else "steps"
    groups = [key for key in varying if key == "group" or key not in _KNOWN]
    states = [key for key in _STATES if key in keys]
    if result.schema.kind == "sensitivity":
        states.reverse()

    def finish(along: list[str], colours: list[str], styles: list[str]) -> FigureLayout:
        free = [key for key in varying if key not in along]
        colour = next((key for key in colours if key in free or kind == "stacked"), None)
        few = [key for key in styles if frame[key].nunique() <= _MOST_STYLES]
        style = next((key for key in few if key in free and key != colour), None)
        panels = sorted(
            (k for k in free if k not in (colour, style)), key=lambda k: k not in _QUANTITIES
        )
        return FigureLayout(kind, along, colour, style, panels)

    if kind == "stacked":
        if not states or value:
            raise DtmsError(
                "kind='stacked' needs amounts by outcome state, such as lexp or occupancy."
            )
        if age == "age":
            return finish([age], states, [])
        bars = [key for key in varying if key in (*groups, *_AGES)]
        return finish(
            bars or ["initial_state" if "initial_state" in keys else "origin"], states, []
        )
    if "component" in keys and kind in ("points", "bars"):
        return finish(["component"], ["band", *groups], [])
    if kind == "points":
        if "contrast" in keys:
            return finish(["term", "contrast"], groups, groups)
        along = next((k for k in ("term", *_STATES, *_AGES, "initial_state") if k in varying), None)
        return finish([along or next(iter(groups), states[0])], groups, groups)
    if not (value or age):
        raise DtmsError(f"kind={kind!r} needs several ages, or a distribution. Use kind='points'.")
    if value:
        return finish([value], [*groups, "initial_state"], [])
    if result.schema.kind == "goodness" and groups:
        states = []
    return finish([str(age)], [*states, *groups], groups if kind != "bars" else [])
