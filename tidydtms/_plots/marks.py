"""Drawing one panel."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from tidydtms._core.arrays import Array
from tidydtms._tables.result import Schema

_MARKERS = "osD^vP*X"


def marker(number: int) -> str:
    return _MARKERS[number % len(_MARKERS)]


@dataclass(frozen=True)
class Series:
    """The rows that share a colour and a line style. `x` is a column of `rows`."""

    rows: pd.DataFrame
    number: int
    """Its place among the series."""
    count: int
    colour: Any
    dashes: str
    marker: str

    def offset(self, room: float) -> float:
        return room * ((self.number + 0.5) / self.count - 0.5)

    def columns(self) -> list[Array]:
        rows = self.rows.sort_values("x")
        return [rows[name].to_numpy(float) for name in ("x", "estimate", "conf_low", "conf_high")]


def guides(axes: Axes, schema: Schema, over_age: bool) -> None:
    """The value that means no effect, and the scale or the range to judge by."""
    line, span = (axes.axhline, axes.axhspan) if over_age else (axes.axvline, axes.axvspan)
    if schema.kind == "goodness":
        span(-2, 2, color="0.92", linewidth=0, zorder=0)
    if schema.null is not None:
        line(schema.null, color="0.4", linewidth=0.6, linestyle="--", zorder=0)
    if schema.kind == "odds_ratios" and schema.null == 1:
        axes.set_xscale("log")
        axes.xaxis.set_major_locator(LogLocator(2, numticks=6))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_locator(NullLocator())


def points(axes: Axes, layers: list[Series]) -> None:
    for series in layers:
        place, estimate, low, high = series.columns()
        place = place + series.offset(0.7)
        axes.hlines(place, low, high, color=series.colour, linewidth=1.1)
        axes.plot(estimate, place, series.marker, color=series.colour, markersize=2.8)


def lines(axes: Axes, layers: list[Series], steps: bool = False) -> None:
    for series in layers:
        x, estimate, low, high = series.columns()
        band: Any = "mid" if steps else None
        axes.fill_between(x, low, high, color=series.colour, alpha=0.2, linewidth=0, step=band)
        axes.plot(
            x,
            estimate,
            color=series.colour,
            linestyle=series.dashes,
            linewidth=1.1,
            marker=series.marker if len(x) <= 14 else "",
            markersize=2.5,
            drawstyle="steps-mid" if steps else "default",
        )


def steps(axes: Axes, layers: list[Series]) -> None:
    lines(axes, layers, steps=True)


def bars(axes: Axes, layers: list[Series]) -> None:
    places = np.unique(np.concatenate([series.columns()[0] for series in layers]))
    room = 0.8 * (np.diff(places).min() if len(places) > 1 else 1)
    for series in layers:
        x, estimate, low, high = series.columns()
        x = x + series.offset(room)
        axes.bar(x, estimate, room / series.count, color=series.colour)
        axes.vlines(x, low, high, color="0.15", linewidth=0.6)
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True))


def signed_bars(axes: Axes, layers: list[Series]) -> None:
    """The bars of a row share its height, whichever colours it has."""
    places = [series.columns()[0] for series in layers]
    count, drawn = (
        np.bincount(np.concatenate(places).astype(int)),
        np.zeros(1 + int(max(map(max, places)))),
    )
    for series in layers:
        place, estimate, low, high = series.columns()
        row = place.astype(int)
        middle = place + 0.8 * ((drawn[row] + 0.5) / count[row] - 0.5)
        axes.barh(middle, estimate, 0.8 / count[row], color=series.colour)
        axes.hlines(middle, low, high, color="0.15", linewidth=0.6)
        drawn[row] += 1


def stacked(axes: Axes, layers: list[Series], over_age: bool) -> None:
    places = np.unique(np.concatenate([series.columns()[0] for series in layers]))
    base = np.zeros(len(places))
    for series in layers:
        x, estimate, _, _ = series.columns()
        height = np.zeros(len(places))
        height[np.searchsorted(places, x)] = np.nan_to_num(estimate)
        if over_age:
            axes.fill_between(places, base, base + height, color=series.colour, linewidth=0)
            axes.margins(0)
        else:
            axes.barh(
                places, height, 0.7, base, color=series.colour, edgecolor="white", linewidth=0.4
            )
        base = base + height
