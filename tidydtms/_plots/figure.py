"""The figure of a result: panels, labels and the legend."""

from __future__ import annotations

import itertools
import textwrap
from collections.abc import Callable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.text import Text

from tidydtms._core.arrays import Array, blocks
from tidydtms._core.errors import DtmsError
from tidydtms._core.labels import TOTAL, text
from tidydtms._plots import marks
from tidydtms._plots.layout import (
    FigureLayout,
    choose_layout,
    key_words,
    level_words,
    panel_words,
    quantity_words,
    to_draw,
)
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


def plot(result: Result, kind: str | None, axes: Axes | None) -> Figure:
    result = to_draw(result, kind)
    painter = _Painter(result, choose_layout(result, kind))
    if axes is not None:
        return painter.into(axes)
    with plt.rc_context(_STYLE):
        figure = painter.figure()
        _as_typed(figure)
    return figure


def _as_typed(artist: Artist) -> None:
    """A `$` in a label is a dollar sign."""
    for label in artist.findobj(Text):
        label.set_parse_math(False)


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
        self.on_a_scale = True
        if not self.over_age:
            places, rows["x"] = _distinct(keys[along])
            self.ticks = {
                i: ", ".join(self._words(along, labels, "destination", "outcome_state"))
                for i, labels in enumerate(places)
            }
        elif along == ["age_range"]:
            start, end = result.frame["age_start"], result.frame["age_end"]
            rows["x"] = (start + end.fillna(start + np.nan_to_num((end - start).max(), nan=1))) / 2
            if len(self.levels["age_range"]) > rows["x"].nunique() + 1:
                rows["x"], self.on_a_scale = keys["age_range"], False
            self.ticks = dict(zip(rows["x"], result.frame["age_range"], strict=True))
        else:
            rows["x"] = result.frame[along[0]]

    def _words(self, keys: list[str], codes: Any, *bare: str) -> list[str]:
        """The labels of the `bare` keys stand as they are."""
        labels = [(key, self.levels[key][code]) for key, code in zip(keys, codes, strict=True)]
        return [label if key in bare else panel_words(key, label) for key, label in labels]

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

    def into(self, axes: Axes) -> Figure:
        """In the user's own style, with the legend inside."""
        if not isinstance(axes, Axes):
            raise DtmsError(f"`ax` must be one matplotlib Axes, not {type(axes).__name__}.")
        count = len(_distinct(self.keys[self.layout.panels])[0])
        if count > 1:
            raise DtmsError(
                f"`ax` holds one panel, but this table needs {count}, one for each "
                f"{' and '.join(self.layout.panels)}. Filter it to one of those, or leave out `ax`."
            )
        self.letters, everything = 60, np.ones(len(self.rows), dtype=bool)
        self._draw(axes, everything)
        self._label(axes, everything, with_rows=True)
        axes.set_title(self._wrap(self._caption()), loc="left")
        self._legend(axes.legend, frameon=False, fontsize="small")
        _as_typed(axes)
        return axes.figure.figure

    def _across(self, count: int) -> int:
        """Panels side by side: those of the last key, if they are few and fill the grid."""
        keys, longest = self.layout.panels, max(map(len, self.ticks.values()), default=0)
        inner = len(self._used(keys[-1])) if len(keys) > 1 else 0
        if count > 8 and 1 < inner <= 4 and not count % inner:
            return inner
        if count == 9:
            return 3
        across = 1 if count in (1, 3) or (longest > 16 and not self.over_age) else 2
        return across * (2 if count > 8 else 1)

    def figure(self) -> Figure:
        layout = self.layout
        panels, panel = _distinct(self.keys[layout.panels])
        if len(panels) > _MOST_PANELS:
            raise DtmsError(
                f"This table would need {len(panels)} panels, one for each {' and '.join(layout.panels)}. "
                "Filter it first, for example with query(\"initial_state == 'total'\")."
            )
        chosen = [panel == i for i in range(len(panels))]
        across, wide = self._across(len(panels)), len(panels) > 8
        lines = [chosen[some] for some in blocks(len(panels), across)]
        heights = [max(self._height(one, len(panels)) for one in line) for line in lines]
        size = (_COLUMN * (1 + wide), min(sum(heights) + 0.45, 60))
        figure, grid = plt.subplots(
            len(lines),
            across,
            figsize=size,
            squeeze=False,
            layout="constrained",
            height_ratios=[height - 0.55 for height in heights],
        )
        self.letters = int(58 * (1 + wide) / across) - 4
        leaders: dict[Any, Axes] = {}
        for i, axes in enumerate(grid.flat):
            if i >= len(panels):
                axes.remove()
                continue
            self._draw(axes, chosen[i])
            codes = dict(zip(layout.panels, panels[i], strict=True))
            axes.set_title(self._title(codes), loc="left")
            axes.tick_params(labelsize=_SIZE - 0.5, width=0.6, length=2.5)
            as_before = i % across and self._places(chosen[i]) == self._places(chosen[i - 1])
            self._label(axes, chosen[i], with_rows=not as_before)
            # Derivatives are as large as their origin is common, so each origin has a scale of its own.
            scale = (
                self._quantity(chosen[i]),
                self.schema.kind == "sensitivity" and codes.get("origin"),
            )
            leader = leaders.setdefault(scale, axes)
            if leader is not axes:
                (axes.sharey if self.over_age else axes.sharex)(leader)
        for axes in figure.axes:
            axes.autoscale(axis="y" if self.over_age else "x")
        caption = self._caption()
        if caption:
            figure.suptitle(self._wrap(caption, 54 * (1 + wide)), fontsize=_SIZE)
        spacing = {"columnspacing": 1.2, "handlelength": 1.6, "handletextpad": 0.5}
        self._legend(
            figure.legend, 60 * (1 + wide), loc="outside lower center", frameon=False, **spacing
        )
        return figure

    def _places(self, chosen: Array) -> list[int]:
        """The labelled rows that a panel has anything in."""
        return sorted(self.rows["x"][chosen].unique())

    def _height(self, chosen: Array, panels: int) -> float:
        if self.over_age:
            return 1.9 if panels == 1 else 1.45
        dodged = len(self._used(self.layout.colour)) * len(self._used(self.layout.style))
        dodged = 1 if self.layout.kind == "stacked" else dodged
        return 0.6 + len(self._places(chosen)) * min(0.14 + 0.05 * dodged, 0.6)

    def _title(self, codes: dict[str, int]) -> str:
        shown = [k for k in codes if k != "measure" and (k != "reward" or "value" in self.keys)]
        lines = (panel_words(key, self.levels[key][codes[key]]) for key in shown)
        return "\n".join(self._wrap(line) for line in lines if line)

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

    def _draw(self, axes: Axes, chosen: Array) -> None:
        layout, layers, rows = self.layout, [], self.rows
        if not self.over_age:
            rows = rows.assign(x=np.searchsorted(self._places(chosen), rows["x"]))
        colours, styles = self._used(layout.colour), self._used(layout.style)
        for (number, colour), (variant, style) in itertools.product(
            enumerate(colours), enumerate(styles)
        ):
            in_series = chosen.copy()
            for key, code in ((layout.colour, colour), (layout.style, style)):
                in_series &= True if key is None else (self.keys[key] == code).to_numpy()
            if in_series.any():
                place = number * len(styles) + variant, len(colours) * len(styles)
                marker = marks.marker(number if layout.style is None else variant)
                layers.append(
                    marks.Series(
                        rows[in_series], *place, self._colour(number), _DASHES[variant], marker
                    )
                )
        if layout.kind == "stacked":
            marks.stacked(axes, layers, self.over_age)
        elif layout.kind == "bars" and not self.over_age:
            marks.signed_bars(axes, layers)
        else:
            getattr(marks, layout.kind)(axes, layers)
        marks.guides(axes, self.schema, self.over_age)

    def _label(self, axes: Axes, chosen: Array, with_rows: bool) -> None:
        quantity = self._quantity(chosen)
        if self.over_age:
            places, labels = list(self.ticks), list(self.ticks.values())
            axes.set(
                ylabel=self._wrap(quantity[0], 24 if self.letters < 60 else 40),
                xlabel=self._wrap(quantity[1]),
            )
            crowded = sum(map(len, labels)) + 2 * len(labels) > self.letters - 10
            # Many ranges of age are better read off a plain scale.
            if 0 < len(places) <= (4 if crowded and self.on_a_scale else 12):
                turn: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
                axes.set_xticks(places, labels, **(turn if crowded else {}))
        else:
            labels = [self.ticks[place] * with_rows for place in self._places(chosen)]
            axes.set_yticks(range(len(labels)), labels)
            axes.set(xlabel=self._wrap(quantity[0]), ylim=(len(labels) - 0.5, -0.5))

    def _legend(self, make: Callable[..., Legend], room: float = 0, **options: Any) -> None:
        """`room` is the number of letters side by side."""
        layout, entries = self.layout, list[tuple[Any, str]]()
        points = layout.kind == "points"
        if layout.colour is not None:
            for number, code in enumerate(self._used(layout.colour)):
                colour, marker = (
                    self._colour(number),
                    marks.marker(number) * (points and not layout.style),
                )
                handle: Any = Line2D([], [], color=colour, marker=marker, markersize=3)
                handle = Patch(color=colour) if layout.kind in ("bars", "stacked") else handle
                entries.append((handle, self._words([layout.colour], [code], "outcome_state")[0]))
        if layout.style is not None:
            for number, code in enumerate(self._used(layout.style)):
                look: Any = (
                    {"marker": marks.marker(number), "linestyle": ""}
                    if points
                    else {"linestyle": _DASHES[number]}
                )
                handle = Line2D([], [], color="0.2", linewidth=1.1, markersize=3, **look)
                entries.append((handle, self.levels[layout.style][code]))
        if entries:
            handles, labels = zip(*entries, strict=True)
            columns = max(1, min(len(labels), int(room / (max(map(len, labels)) + 6))))
            legend = make(handles, ["x"] * len(labels), ncols=columns, **options)
            for shown, label in zip(legend.get_texts(), labels, strict=True):
                shown.set_text(label)  # matplotlib would hide a label that begins with `_`


def _distinct(codes: pd.DataFrame) -> tuple[Any, Any]:
    """The distinct rows, in order, and each row's place among them."""
    padded = np.column_stack([codes.to_numpy(int), np.zeros(len(codes), int)])
    rows, place = np.unique(padded, axis=0, return_inverse=True)
    return rows[:, :-1], place.ravel()
