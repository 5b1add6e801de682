"""Which key of a table goes along the axis, into colours, into line styles, and into panels."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

import numpy as np

from tidydtms._core.errors import DtmsError, check_choice
from tidydtms._core.labels import TOTAL, text
from tidydtms._tables.result import Result, Schema

# The rows and keys of a result that are worth drawing.


def to_draw(result: Result, kind: str | None) -> Result:
    result = result.in_model_order()
    keys = result.schema.keys
    if kind == "stacked":
        result = _stackable(result)
    if "value" in keys and result.frame["value"].dtype.kind in "if":
        result = _without_empty_tail(result)
    if "component" in keys:
        result = _without_idle_moves(result)
    if {"age", "destination"} <= set(keys):
        result = _without_closing(result)
    return _with_variables_apart(result)


def _without_closing(result: Result) -> Result:
    """Everyone dies in the last interval by decree, which would be a spike to 1."""
    ages, closing = result.frame["age"], result.schema.closing_age
    if closing is None or ages.dtype.kind not in "if":
        return result
    before = np.flatnonzero(ages < closing - 1e-9)
    return result.take(before) if len(before) else result


def _with_variables_apart(result: Result) -> Result:
    """Several `by` variables become a key each, in place of `group`, and so get a channel each."""
    schema, frame = result.schema, result.frame
    columns = schema.by_columns
    if (
        len(columns) < 2
        or "group" not in schema.keys
        or frame[[*columns.values()]].isna().any(axis=None)
    ):
        return result
    named = {f"by {n}": [f"{n}={text(value)}" for value in frame[c]] for n, c in columns.items()}
    keys = tuple(new for key in schema.keys for new in (named if key == "group" else [key]))
    return replace(result, frame=frame.assign(**named), schema=replace(schema, keys=keys))


def _without_empty_tail(result: Result) -> Result:
    """End a distribution where its bars become too low to see."""
    size, value = np.abs(np.nan_to_num(result.estimates)), result.frame["value"].to_numpy()
    return result.take(np.flatnonzero(value <= value[size >= 1e-4 * size.max()].max()))


def _without_idle_moves(result: Result) -> Result:
    """Moves that cannot happen explain nothing."""
    frame = result.frame
    idle = (frame["estimate"] == 0).groupby(frame["component"]).transform("all")
    return result.take(np.flatnonzero(~idle | bool(idle.all())))


def _stackable(result: Result) -> Result:
    """The rows that add up to a whole."""
    frame = result.frame
    parts = (
        np.flatnonzero(frame["outcome_state"] != TOTAL)
        if "outcome_state" in frame
        else np.arange(len(frame))
    )
    ratios = (
        frame["reward"].str.match(r"(mdur|maa[nxb]|mais|mafn|lrsk)\b").any()
        if "reward" in frame
        else False
    )
    if (
        ratios
        or result.schema.contrasts
        or "measure" in frame
        or not len(parts)
        or (frame["estimate"] < 0).any()
    ):
        raise DtmsError(
            "kind='stacked' needs amounts by outcome state that add up, such as lexp or occupancy. "
            "Leave `kind` out for other results."
        )
    return result.take(parts)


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
                "kind='stacked' needs amounts by outcome state, such as lexp or occupancy. "
                "Leave `kind` out for other results."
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


# Axis labels in words.


_REWARDS = {
    "lexp": "Expected time in state",
    "epis": "Number of episodes",
    "stab": "Share absorbed from state",
    "mdur": "Mean episode length",
    "maan": "Mean age at entry",
    "maax": "Mean age at exit",
    "maab": "Mean age at absorption",
    "mais": "Mean age in state",
    "lrsk": "Lifetime risk",
    "mafn": "Mean age at first entry",
    "years_lost": "Years of life lost",
    "time_value": "Value of time",
    "transition_value": "Value of transitions",
    "time_in_state": "Time in state",
    "episodes": "Number of episodes",
    "first_entry": "Age at first entry",
    "last_exit": "Age at last exit",
    "absorption": "Age at absorption",
    "derived": "Derived estimate",
}
_SELECTIONS = {"n": "entries", "x": "exits", "u": "stays", "t": "moves and stays", "f": "intervals"}
_VALUES = {
    "cnt": "Number of",
    "tbt": "Time bound to",
    "atr": "Sum of ages at",
    "amp": "Sum of midpoint ages of",
    "att": "Age times time of",
}
_MEASURES = {
    "sd": "standard deviation",
    "cv": "coefficient of variation",
    "q25": "lower quartile",
    "q75": "upper quartile",
    "variance_within": "variance within initial states",
    "variance_between": "variance between initial states",
}
_KINDS_WORDING = {
    "probabilities": "Transition probability",
    "occupancy": "Share of cohort",
    "prevalence": "Share of the living",
    "coefficients": "Coefficient (log-odds)",
    "odds_ratios": "Odds ratio",
    "goodness": "Pearson residual",
}
_KEYS = {"from_age": "Starting age", "outcome_state": "State", "age_range": "Age"}
_PANELS = {
    "initial_state": "Start: {}",
    "outcome_state": "State: {}",
    "origin": "From {}",
    "destination": "To {}",
    "age_range": "Ages {}",
    "from_age": "From age {}",
    "age": "Age {}",
    "band": "Ages {}",
    "value": "Value {}",
}


def reward_words(name: str) -> str:
    """A reward's name in words. The names that users give stay as they are."""
    parts = re.split(r"( [-/] )(?![^\[]*\])", name)
    if len(parts) > 1:
        return "".join(part if i % 2 else reward_words(part) for i, part in enumerate(parts))
    match = re.fullmatch(r"([a-z_]+?)(?:\[(.*)\]|(A))?([ipn]?)", name, re.DOTALL)
    if name in _REWARDS or match is None:
        return _REWARDS.get(name, name)
    stem, detail = match[1], "absorption" if match[3] else match[2]
    words = _REWARDS.get(stem) if not match[4] else None
    if stem[0] in _SELECTIONS and stem[1:] in _VALUES:
        words = f"{_VALUES[stem[1:]]} {_SELECTIONS[stem[0]]}"
    return name if words is None else words if detail is None else f"{words} ({detail})"


def key_words(key: str) -> str:
    return _KEYS.get(key, key.replace("_", " ").capitalize())


def level_words(key: str, label: str) -> str:
    return (
        reward_words(label)
        if key == "reward"
        else _MEASURES.get(label, label)
        if key == "measure"
        else label
    )


def panel_words(key: str, label: str) -> str:
    if key == "initial_state" and label == "total":
        return "All initial states"
    if key == "outcome_state" and label == "total":
        return "All states"
    if key == "band" and label == "all":
        return "All ages"
    if key == "component":
        return label.replace(" -> ", " \u2192 ")
    return _PANELS.get(key, "{}").format(level_words(key, label))


def quantity_words(schema: Schema, reward: str | None, measure: str | None) -> str:
    """What the estimates in one panel are."""
    words = _KINDS_WORDING.get(schema.kind, "Estimate") if reward is None else reward_words(reward)
    if "value" in schema.keys:
        words = "Probability"
    if measure is not None:
        words += f", {level_words('measure', measure)}"
    if schema.kind == "derived" and reward in _REWARDS:
        words = _REWARDS["derived"]
    if schema.kind == "sensitivity":
        words += ": derivative"
    hows = dict.fromkeys(how for _, how in reversed(schema.contrasts))
    return f"{words}: {' of '.join(hows)}" if hows else words
