"""Axis labels in words."""

from __future__ import annotations

import re

from tidydtms._tables.result import Schema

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
_KINDS = {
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
    words = _KINDS.get(schema.kind, "Estimate") if reward is None else reward_words(reward)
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
