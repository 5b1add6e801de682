"""The figure of a result: panels, labels and the legend."""

from __future__ import annotations

import math
import textwrap
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.text import Text

from tidydtms._core.errors import DtmsError
from tidydtms._core.labels import TOTAL, text
from tidydtms._plots import marks
from tidydtms._plots.layout import FigureLayout, choose_layout
from tidydtms._plots.wording import key_words, level_words, panel_words, quantity_words
from tidydtms._tables.result import Result

# The colour-blind safe palette of Okabe and Ito (2008), with the pale yellow last.
_COLOURS = ["#0072B2", "#E69F00", "#009E73", "#555555", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442"]
_DASHES: list[Any] = ["-", "--", ":", "-."]
_COLUMN = 3.5
"""The width of one journal column, in inches."""
_SIZE = 7.5
_IMPLIED = ("reward", "measure", "age_range")
_MOST_PANELS = 64
_STYLE: Any = {
    "font.size": _SIZE,
    "axes.titlesize": _SIZE,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.linewidth": 0.6,
    "text.usetex": False,
}


def plot(result: Result, kind: str | None) -> Figure:
    result = result.in_model_order()
    if kind == "stacked":
        result = _stackable(result)
    if "value" in result.schema.keys and result.frame["value"].dtype.kind in "if":
        result = _without_empty_tail(result)
    if "component" in result.schema.keys:
        result = _without_idle_moves(result)
    painter = _Painter(result, choose_layout(result, kind))
    with plt.rc_context(_STYLE):
        figure = painter.figure()
        for label in figure.findobj(Text):
            label.set_parse_math(False)  # a `$` in a label is a dollar sign
    return figure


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


class _Painter:
    def __init__(self, result: Result, layout: FigureLayout) -> None:
        self.schema, self.layout = result.schema, layout
        self.levels = {key: [*map(text, result.levels(key)), ""] for key in result.schema.keys}
        self.rows = rows = result.frame[["estimate", "conf_low", "conf_high"]].copy()
        self.keys = keys = pd.DataFrame(index=rows.index)
        for key, labels in self.levels.items():
            place = {label: i for i, label in enumerate(labels)}
            keys[key] = [
                place["" if pd.isna(value) else text(value)] for value in result.frame[key]
            ]
        along = layout.along
        self.over_age = layout.over_age
        self.ticks: dict[float, str] = {}
        if not self.over_age:
            places, rows["x"] = _distinct(keys[along])
            self.ticks = {
                i: ", ".join(self._words(along, labels)) for i, labels in enumerate(places)
            }
        elif along == ["age_range"]:
            start, end = result.frame["age_start"], result.frame["age_end"]
            rows["x"] = (start + end.fillna(start + np.nan_to_num((end - start).max(), nan=1))) / 2
            if len(self.levels["age_range"]) > rows["x"].nunique() + 1:
                rows["x"] = keys["age_range"]
            self.ticks = dict(zip(rows["x"], result.frame["age_range"], strict=True))
        else:
            rows["x"] = result.frame[along[0]]

    def _words(self, keys: list[str], codes: Any) -> list[str]:
        labels = [(key, self.levels[key][code]) for key, code in zip(keys, codes, strict=True)]
        return [label if key == "destination" else panel_words(key, label) for key, label in labels]

    def _caption(self) -> str:
        """The keys that are the same in every row, and that the axes do not show."""
        contrasted = {column for column, _ in self.schema.contrasts}
        fixed = [
            key for key in self.levels if key not in self.layout.along and len(self._used(key)) == 1
        ]
        labels = {key: self.levels[key][self._used(key)[0]] for key in fixed}
        plain = {"group": "all", "initial_state": TOTAL, "outcome_state": TOTAL}
        return "; ".join(
            panel_words(key, label)
            for key, label in labels.items()
            if label not in ("", plain.get(key)) and (key in contrasted or key not in _IMPLIED)
        )

    def _used(self, key: str | None) -> list[int]:
        return [0] if key is None else sorted(self.keys[key].unique())

    def _colour(self, number: int) -> Any:
        count = len(self._used(self.layout.colour))
        return (
            _COLOURS[number]
            if count <= len(_COLOURS)
            else plt.get_cmap("viridis")(number / (count - 1))
        )

    def figure(self) -> Figure:
        layout = self.layout
        panels, panel = _distinct(self.keys[layout.panels])
        if len(panels) > _MOST_PANELS:
            raise DtmsError(
                f"This table would need {len(panels)} panels, one for each {' and '.join(layout.panels)}. "
                "Filter it first, for example with query(\"initial_state == 'total'\")."
            )
        longest = max(map(len, self.ticks.values()), default=0)
        across = 1 if len(panels) in (1, 3) or (longest > 16 and not self.over_age) else 2
        wide = len(panels) > 8
        across *= 2 if wide else 1
        down = math.ceil(len(panels) / across)
        tall = 1.9 if len(panels) == 1 else 1.45
        if not self.over_age:
            dodged = 1 if layout.kind == "stacked" else len(self._used(layout.colour))
            tall = 0.6 + len(self.ticks) * min(0.14 + 0.05 * dodged, 0.6)
        size = (_COLUMN * (1 + wide), min(down * tall + 0.45, 60))
        figure, grid = plt.subplots(down, across, figsize=size, squeeze=False, layout="constrained")
        self.letters = int(58 * (1 + wide) / across) - 4
        leaders: dict[tuple[str, str], Axes] = {}
        quantities = [self._quantity(panel == i) for i in range(len(panels))]
        for i, axes in enumerate(grid.flat):
            if i >= len(panels):
                axes.remove()
                continue
            self._draw(axes, panel == i)
            named = [
                (k, c) for k, c in zip(layout.panels, panels[i], strict=True) if k != "measure"
            ]
            title = [
                panel_words(k, self.levels[k][c])
                for k, c in named
                if k != "reward" or "value" in self.keys
            ]
            axes.set_title("\n".join(self._wrap(line) for line in title if line), loc="left")
            self._label(axes, quantities[i], first=i % across == 0)
            leader = leaders.setdefault(quantities[i], axes)
            if leader is not axes:
                (axes.sharey if self.over_age else axes.sharex)(leader)
        for axes in figure.axes:
            axes.autoscale(axis="y" if self.over_age else "x")
        caption = self._caption()
        if caption:
            figure.suptitle(self._wrap(caption, 54 * (1 + wide)), fontsize=_SIZE)
        self._legend(figure)
        return figure

    def _wrap(self, words: str, letters: int | None = None) -> str:
        return textwrap.fill(
            words, letters or self.letters, break_long_words=False, break_on_hyphens=False
        )

    def _quantity(self, chosen: Any) -> tuple[str, str]:
        """The labels of the estimates' axis and of the other one."""
        reward, measure = (
            self.levels[key][self.keys[key][chosen].iloc[0]] or None if key in self.keys else None
            for key in ("reward", "measure")
        )
        along = self.layout.along[0]
        other = level_words("reward", reward) if along == "value" and reward else key_words(along)
        return quantity_words(self.schema, reward, measure), other

    def _draw(self, axes: Axes, chosen: Any) -> None:
        layout, layers = self.layout, []
        colours, styles = self._used(layout.colour), self._used(layout.style)
        for number, colour in enumerate(colours):
            for dashes, style in zip(_DASHES, styles, strict=False):
                in_series = chosen.copy()
                for key, code in ((layout.colour, colour), (layout.style, style)):
                    in_series &= True if key is None else (self.keys[key] == code).to_numpy()
                if in_series.any():
                    layers.append(
                        marks.Series(
                            self.rows[in_series], number, len(colours), self._colour(number), dashes
                        )
                    )
        if layout.kind == "stacked":
            marks.stacked(axes, layers, self.over_age)
        elif layout.kind == "bars" and not self.over_age:
            marks.signed_bars(axes, layers)
        else:
            getattr(marks, layout.kind)(axes, layers)
        if self.schema.null is not None:
            line = axes.axhline if self.over_age else axes.axvline
            line(self.schema.null, color="0.4", linewidth=0.6, linestyle="--", zorder=0)

    def _label(self, axes: Axes, quantity: tuple[str, str], first: bool) -> None:
        axes.tick_params(labelsize=_SIZE - 0.5, width=0.6, length=2.5)
        places, labels = list(self.ticks), list(self.ticks.values())
        if self.over_age:
            axes.set(ylabel=self._wrap(quantity[0], 24), xlabel=self._wrap(quantity[1]))
            if 0 < len(places) <= 12:
                crowded = sum(map(len, labels)) + 2 * len(labels) > self.letters - 10
                turn: dict[str, Any] = (
                    {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
                )
                axes.set_xticks(places, labels, **turn)
        else:
            axes.set_yticks(places, labels if first else [""] * len(places))
            axes.set(xlabel=self._wrap(quantity[0]), ylim=(len(places) - 0.5, -0.5))

    def _legend(self, figure: Figure) -> None:
        layout, entries = self.layout, list[tuple[Any, str]]()
        if layout.colour is not None:
            for number, code in enumerate(self._used(layout.colour)):
                colour, marker = (
                    self._colour(number),
                    marks.marker(number) * (layout.kind == "points"),
                )
                filled = layout.kind in ("bars", "stacked")
                handle = (
                    Patch(color=colour)
                    if filled
                    else Line2D([], [], color=colour, marker=marker, markersize=3)
                )
                label = self.levels[layout.colour][code]
                entries.append(
                    (
                        handle,
                        label
                        if layout.colour == "outcome_state"
                        else panel_words(layout.colour, label),
                    )
                )
        if layout.style is not None:
            for dashes, code in zip(_DASHES, self._used(layout.style), strict=False):
                handle = Line2D([], [], color="0.2", linestyle=dashes, linewidth=1.1)
                entries.append((handle, self.levels[layout.style][code]))
        if entries:
            handles, labels = zip(*entries, strict=True)
            room = 60 * figure.get_figwidth() / _COLUMN
            columns = max(1, min(len(labels), int(room / (max(map(len, labels)) + 6))))
            legend = figure.legend(
                handles,
                ["x"] * len(labels),
                loc="outside lower center",
                ncols=columns,
                frameon=False,
                columnspacing=1.2,
                handlelength=1.6,
                handletextpad=0.5,
            )
            for shown, label in zip(legend.get_texts(), labels, strict=True):
                shown.set_text(label)  # matplotlib would hide a label that begins with `_`


def _distinct(codes: pd.DataFrame) -> tuple[Any, Any]:
    """The distinct rows, in order, and each row's place among them."""
    padded = np.column_stack([codes.to_numpy(int), np.zeros(len(codes), int)])
    rows, place = np.unique(padded, axis=0, return_inverse=True)
    return rows[:, :-1], place.ravel()
