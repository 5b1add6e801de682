"""What the figure of a result shows, decided before anything is drawn.

A result's keys are the columns that tell its rows apart, such as the reward, the state and the
group. `to_draw` picks the rows, `choose_layout` gives each key to an axis, the colours, the line
styles or the panels, and the `..._words` functions put keys and their labels into words.
"""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from tidydtms._core.errors import DtmsError, agreeing, check_choice
from tidydtms._core.labels import TOTAL, age_text, text
from tidydtms._tables.result import Result, Schema

_KINDS = ("points", "lines", "bars", "steps", "stacked")
_AGES = ("age", "from_age", "age_range")
_QUANTITIES = ("reward", "measure")
STATES = ("outcome_state", "destination")
_OTHER_KEYS = ("initial_state", "origin", "term", "contrast", "value", "component", "band")
"""Any key that is not among these, the ages, the quantities or the states tells groups apart."""
_NOT_ADDITIVE = r"(mdur|maa[nxb]|mais|mafn|lrsk)\b"
"""The names of rewards that do not add up over outcome states: means, and lifetime risks."""
_MOST_BARS = 15
"""A distribution with more values than this is drawn as steps."""
_MOST_STYLES = 4
"""The number of line styles. A key with more labels than this gets panels instead."""


def to_draw(result: Result, kind: str | None) -> Result:
    """Return the rows of a result that are worth drawing, in the model's order."""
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
    """Leave out the closing interval, where everyone is made to die, which would draw a spike."""
    ages = result.frame["age"]
    closing = result.schema.closing_age
    if closing is None or ages.dtype.kind not in "if":
        return result
    before = np.flatnonzero(ages < closing - 1e-9)
    return result.take(before) if len(before) else result


def _with_variables_apart(result: Result) -> Result:
    """Replace the key `group` by one key for each `by` variable, so that each has its own look."""
    schema, frame = result.schema, result.frame
    columns = schema.by_columns
    several = len(columns) > 1 and "group" in schema.keys
    if not several or frame[[*columns.values()]].isna().any(axis=None):
        return result
    named = {f"by {n}": [f"{n}={text(value)}" for value in frame[c]] for n, c in columns.items()}
    keys = tuple(new for key in schema.keys for new in (named if key == "group" else [key]))
    orders = tuple(
        (f"by {n}", tuple(f"{n}={text(v)}" for v in result.levels(c))) for n, c in columns.items()
    )
    schema = replace(schema, keys=keys, orders=orders)
    return replace(result, frame=frame.assign(**named), schema=schema)


def _without_empty_tail(result: Result) -> Result:
    """End a distribution where its bars become too low to see."""
    size = np.abs(np.nan_to_num(result.estimates))
    value = result.frame["value"].to_numpy()
    return result.take(np.flatnonzero(value <= value[size >= 1e-4 * size.max()].max()))


def _without_idle_moves(result: Result) -> Result:
    """Leave out the components of a decomposition that are 0 in every row, unless all are."""
    frame = result.frame
    idle = (frame["estimate"] == 0).groupby(frame["component"]).transform("all")
    return result.take(np.flatnonzero(~idle | bool(idle.all())))


def _stackable(result: Result) -> Result:
    """Return the rows without their totals, and refuse a result whose parts do not add up."""
    frame = result.frame
    parts = np.flatnonzero(np.broadcast_to(frame.get("outcome_state", "") != TOTAL, len(frame)))
    ratios = "reward" in frame and frame["reward"].str.match(_NOT_ADDITIVE).any()
    negative = (frame["estimate"] < 0).any()
    if ratios or negative or result.schema.contrasts or "measure" in frame or not len(parts):
        raise DtmsError(
            "kind='stacked' needs amounts by outcome state that add up, such as lexp or occupancy. "
            "Leave `kind` out for other results."
        )
    return result.take(parts)


@dataclass(frozen=True)
class FigureLayout:
    """The kind of a figure, and the keys that its axis, colours, styles and panels show."""

    kind: str
    along: list[str]
    """The keys on the axis that does not show the estimates."""
    colour: str | None
    style: str | None
    """The key that line styles show or, for points, the shapes of markers."""
    panels: list[str]

    @property
    def vertical(self) -> bool:
        """Whether estimates go up the page, over a scale. If not, they go across, in named rows."""
        if self.kind == "stacked":
            return self.along == ["age"]
        return self.kind != "points" and self.along != ["component"]


def choose_layout(result: Result, kind: str | None) -> FigureLayout:
    """Choose the `kind` of figure if it is not given, and a place for each key that varies."""
    frame, keys = result.frame, result.schema.keys
    if kind is not None:
        check_choice("kind", kind, _KINDS)
    if any(frame[key].isna().any() for key in keys if key not in ("from_age", "measure", "group")):
        raise DtmsError("plot() needs rows of one kind. Plot each of the joined tables by itself.")
    varying = [key for key in keys if frame[key].nunique(dropna=False) > 1]
    both_ages = "from_age" in varying and "age_range" in varying
    if both_ages and not (frame.groupby("from_age")["age_range"].nunique() > 1).any():
        varying.remove("age_range")  # it only repeats `from_age`
    complete = [key for key in keys if frame[key].notna().all()]
    numeric = [k for k in complete if frame[k].dtype.kind in "if" or k == "age_range"]
    value = "value" if "value" in numeric else None
    age = next((key for key in _AGES if key in varying and key in numeric), None)
    if kind is None:
        if "component" in keys:
            kind = "bars"
        elif value:
            kind = "bars" if frame[value].nunique() <= _MOST_BARS else "steps"
        else:
            kind = "lines" if age else "points"
    groups = [key for key in varying if key not in (*_AGES, *_QUANTITIES, *STATES, *_OTHER_KEYS)]
    states = [key for key in STATES if key in keys]
    if result.schema.kind == "sensitivity":  # the colours show the move, not the outcome
        states.reverse()

    def finish(along: list[str], colours: list[str], styles: list[str]) -> FigureLayout:
        """Take the first free key among `colours`, and among `styles`. The rest become panels."""
        free = [key for key in varying if key not in along]
        colour = next((key for key in colours if key in free or kind == "stacked"), None)
        few = [key for key in styles if frame[key].nunique() <= _MOST_STYLES]
        style = next((key for key in few if key in free and key != colour), None)
        panels = [key for key in free if key not in (colour, style)]
        panels.sort(key=lambda key: key not in _QUANTITIES)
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
        start = "initial_state" if "initial_state" in keys else "origin"
        return finish(bars or [start], states, [])
    if "component" in keys and kind in ("points", "bars"):
        return finish(["component"], ["band", *groups], [])
    if kind == "points":
        if "contrast" in keys:
            return finish(["term", "contrast"], groups, groups)
        along = next((k for k in ("term", *STATES, *_AGES, "initial_state") if k in varying), None)
        return finish([along or next(iter(groups), states[0])], groups, groups)
    if not (value or age):
        raise DtmsError(f"kind={kind!r} needs several ages, or a distribution. Use kind='points'.")
    if value:
        return finish([value], [*groups, "initial_state"], [])
    if result.schema.kind == "goodness" and groups:
        states = []
    return finish([str(age)], [*states, *groups], groups if kind != "bars" else [])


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
"""The words for rewards and distributions that have names of their own."""
_SELECTIONS = {"n": "entries", "x": "exits", "u": "stays", "t": "moves and stays", "f": "intervals"}
_VALUES = {
    "cnt": "Number of",
    "tbt": "Time bound to",
    "atr": "Sum of ages at",
    "amp": "Sum of midpoint ages of",
    "att": "Age times time of",
}
"""The words for the two parts of a standard reward's name: "ncnt" is the "Number of entries"."""
_MEASURES = {
    "sd": "standard deviation",
    "cv": "coefficient of variation",
    "q25": "lower quartile",
    "q75": "upper quartile",
    "variance_within": "variance within initial states",
    "variance_between": "variance between initial states",
}
_ESTIMATES = {
    "probabilities": "Transition probability",
    "occupancy": "Share of cohort",
    "prevalence": "Share of the living",
    "coefficients": "Coefficient (log-odds)",
    "odds_ratios": "Odds ratio",
    "goodness": "Pearson residual",
}
"""What the estimates are, in each kind of table that has no rewards."""
_AXIS_NAMES = {"from_age": "Starting age", "outcome_state": "State", "age_range": "Age"}
_TITLES = {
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
"""For each key, the phrase into which its label goes in a title or a legend."""
_TITLES_OF_TOTALS = {
    ("initial_state", TOTAL): "All initial states",
    ("outcome_state", TOTAL): "All states",
    ("band", "all"): "All ages",
}
_CLOSINGS = {"exit": "closed at {}", "stop": "counted to {}", "open": "open beyond {}"}
"""For each closing rule, the phrase into which the exit age goes."""


def cohort_words(schema: Schema) -> str:
    """Return the note that says whom a chain's results are for, or "" for other results."""
    cohorts = schema.cohorts
    if not cohorts:
        return ""

    def either(phrases: Iterable[str]) -> str:
        return " or ".join(dict.fromkeys(phrases))

    bases = either(age_text(one.base_age) for one in cohorts)
    ends = either(_CLOSINGS[one.close].format(age_text(one.exit_age)) for one in cohorts)
    words = f"{agreeing(cohorts, 'Cohort', 'Cohorts')} from age {bases}, {ends}."
    if any(one.start for one in cohorts):
        words += f" Initial shares: {either(one.start or 'not known' for one in cohorts)}."
    if "from_age" in schema.keys:
        words += " Results are for those alive at the starting age."
    return words


def reward_words(name: str) -> str:
    """Return a reward's name in words. The names that users give stay as they are."""
    # A difference or a ratio of two rewards is split at its sign, unless that is within brackets.
    parts = re.split(r"( [-/] )(?![^\[]*\])", name)
    if len(parts) > 1:
        return "".join(part if i % 2 else reward_words(part) for i, part in enumerate(parts))
    match = re.fullmatch(r"([a-z_]+?)(?:\[(.*)\]|(A))?([ipn]?)", name, re.DOTALL)
    if name in _REWARDS or match is None:
        return _REWARDS.get(name, name)
    stem, state, absorbing, sign = match.groups()
    words = None if sign else _REWARDS.get(stem)
    if stem[0] in _SELECTIONS and stem[1:] in _VALUES:
        words = f"{_VALUES[stem[1:]]} {_SELECTIONS[stem[0]]}"
    if words is None:
        return name
    detail = "absorption" if absorbing else state
    return words if detail is None else f"{words} ({detail})"


def key_words(key: str) -> str:
    """Return the name of an axis that shows this key."""
    return _AXIS_NAMES.get(key, key.replace("_", " ").capitalize())


def label_words(key: str, label: str) -> str:
    """Return a phrase for one label of a key, such as "Start: well" for an initial state."""
    if key == "reward":
        return reward_words(label)
    if key == "measure":
        return _MEASURES.get(label, label)
    if key == "component":
        return label.replace(" -> ", " \u2192 ")
    return _TITLES_OF_TOTALS.get((key, label)) or _TITLES.get(key, "{}").format(label)


def quantity_words(schema: Schema, reward: str | None, measure: str | None) -> str:
    """Return the name of the axis that shows the estimates of one panel."""
    words = _ESTIMATES.get(schema.kind, "Estimate") if reward is None else reward_words(reward)
    if "value" in schema.keys:
        words = "Probability"
    if measure is not None:
        words += f", {label_words('measure', measure)}"
    if schema.kind == "derived" and reward in _REWARDS:
        words = _REWARDS["derived"]
    if schema.kind == "sensitivity":
        words += ": derivative"
    hows = dict.fromkeys(how for _, how in reversed(schema.contrasts))
    return f"{words}: {' of '.join(hows)}" if hows else words
