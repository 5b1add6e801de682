"""The likelihood of a set of cells: those of one step and those that are bridged."""

from __future__ import annotations

from typing import Any

import numpy as np

from tidydtms._core.arrays import Array, blocks
from tidydtms._core.labels import age_text
from tidydtms._formula.design import Design
from tidydtms._models.bridge import Bridge, lay_out
from tidydtms._models.one_step import Logits, OneStep
from tidydtms._models.solver import LikelihoodValue, total
from tidydtms._panel.spacing import Spacing
from tidydtms._sample.cells import DESTINATION, SINCE, STEPS, UNTIL, Cells

_BRIDGE_ENTRIES = 1 << 20


class CellLikelihood:
    """The design matrices of some cells, ready for any coefficients and any cell weights."""

    def __init__(
        self, cells: Cells, design: Design, spacing: Spacing, allowed: Array, x: Array | None = None
    ) -> None:
        """`x` is the design of the cells, if it has been computed already."""
        self.cells, self.design, self.spacing = cells, design, spacing
        living, count = allowed.shape
        bridged = (cells[STEPS] > 1) | (cells[DESTINATION] == count)
        self.plain: Array | slice = np.flatnonzero(~bridged) if bridged.any() else slice(None)
        plain = cells.take(self.plain)
        x = design.matrix(plain.columns) if x is None else x[:, self.plain]
        self.single = OneStep(x, plain["origin"], plain[DESTINATION])
        self.bridges: list[tuple[Array, Bridge]] = []
        """Each with the positions of its cells."""
        self.rough = [(self.single, plain.weight)]
        """One-step stand-ins for all the cells, with their weights."""
        longest_first = np.flatnonzero(bridged)[np.argsort(-cells[STEPS][bridged], kind="stable")]
        entries = np.cumsum(cells[STEPS][longest_first]) * living * count * len(design.names)
        cuts = np.flatnonzero(np.diff(entries // _BRIDGE_ENTRIES)) + 1
        if len(longest_first):
            self._add_bridges(np.split(longest_first, cuts), allowed)

    def _add_bridges(self, groups: list[Array], allowed: Array) -> None:
        living, count = allowed.shape
        layouts = [lay_out(self.cells[STEPS][index]) for index in groups]
        cell = np.concatenate([index[c] for index, (c, _) in zip(groups, layouts, strict=True)])
        number = np.concatenate([number for _, number in layouts])
        steps = self.cells.take(cell)
        columns = {name: np.repeat(values, living) for name, values in steps.columns.items()}
        columns["age"] = np.repeat(self.spacing.later(steps["age"], number), living)
        columns["origin"] = np.tile(np.arange(living, dtype=np.int8), len(cell))
        x = np.ascontiguousarray(self.design.matrix(columns).T).reshape(len(cell), living, -1)
        ends = np.vstack([np.eye(count), np.ones(count)])
        parts = np.split(x, np.cumsum([len(order) for _, order in layouts])[:-1])
        for index, part, (owner, order) in zip(groups, parts, layouts, strict=True):
            origin, end = self.cells["origin"][index], ends[self.cells[DESTINATION][index]]
            cells = self.cells.take(index)
            since, until = cells[SINCE][owner], cells[UNTIL][owner]
            window = (np.minimum(until, order + 1) - np.maximum(since, order)).clip(0)
            self.bridges.append(
                (
                    index,
                    Bridge(part, owner, order, origin, end, window, cells[DESTINATION] == count),
                )
            )
        # As a stand-in, a pair stays where it is until its last step, and moves then.
        origin, destination = steps["origin"], steps[DESTINATION]
        moves = (number == steps[STEPS] - 1) & (destination < count)
        destination = np.where(moves, destination, origin)
        possible = allowed[origin, destination]
        destination = np.where(possible, destination, allowed.argmax(axis=1)[origin])
        stand_in = OneStep(x[np.arange(len(cell)), origin].T, origin, destination)
        self.rough.append((stand_in, steps.weight))

    def triangle(self) -> Array:
        """R of the QR decomposition of the weighted design."""
        width = len(self.design.names)
        pieces: list[Any] = [np.zeros((width, width))]
        for rows, weight in self.rough:
            for part in blocks(len(rows), max(4096, 4 * width)):
                pieces.append(np.linalg.qr((rows.x[:, part] * np.sqrt(weight[part])).T, mode="r"))
        return np.asarray(np.linalg.qr(np.vstack(pieces), mode="r"))

    def products(self, whiten: Array) -> Array:
        """[origin, column, column]: the weighted cross-products of the whitened design."""
        products = np.zeros((len(self.design.states.living), len(whiten), len(whiten)))
        for rows, weight in self.rough:
            for part in blocks(len(rows), 1 << 16):
                z = whiten @ rows.x[:, part] * np.sqrt(weight[part])
                for origin, product in enumerate(products):
                    of_origin = z[:, rows.origin[part] == origin]
                    product += of_origin @ of_origin.T
        return products

    def approximate(self, logits: Logits, stride: int) -> LikelihoodValue:
        """The one-step likelihood of every `stride`-th stand-in: cheap, concave, good for a start."""
        every = slice(None, None, stride)
        return total([rows.take(every).evaluate(logits, w[every]) for rows, w in self.rough])

    def evaluate(self, logits: Logits, weight: Array | None = None) -> LikelihoodValue:
        weight = self.cells.weight if weight is None else weight
        points = [bridge.evaluate(logits, weight[index]) for index, bridge in self.bridges]
        return total([self.single.evaluate(logits, weight[self.plain]), *points])

    def bridged_scores(self, logits: Logits) -> Array:
        """[cell, parameter], for all cells, where some are bridged."""
        scores = np.empty((len(self.cells), logits.coefficients[1:].size))
        scores[self.plain] = self.single.scores(logits)
        for index, bridge in self.bridges:
            scores[index] = bridge.scores(logits)
        return scores

    def impossible(self, logits: Logits) -> list[str]:
        """The bridged pairs that no sequence of allowed moves explains."""
        labels, found = (*self.design.states.labels, "alive"), []
        for index, bridge in self.bridges:
            cells = self.cells.take(index[bridge.passes(logits).likelihood < 1e-280][:3])
            found += [
                f"{labels[a]} -> {labels[b]} in {k} steps from age {age_text(age)}"
                for a, b, k, age in zip(
                    cells["origin"], cells[DESTINATION], cells[STEPS], cells["age"], strict=True
                )
            ]
        return found

    def flows(self, logits: Logits, edges: Array) -> Array:
        """[observed or expected, age band, origin, destination], with a band beyond each end."""
        flows = np.zeros((2, len(edges) + 1, *logits.logit_offset.shape))
        plain = self.cells.take(self.plain)
        for part in blocks(len(plain), 1 << 16):
            cells = plain.take(part)
            place = (np.searchsorted(edges, cells["age"], side="right"), cells["origin"])
            np.add.at(flows[0], (*place, cells[DESTINATION]), cells.weight)
            np.add.at(flows[1], place, (self.single.take(part).predict(logits)[1] * cells.weight).T)
        for index, bridge in self.bridges:
            cells = self.cells.take(index[bridge.cell])
            band = np.searchsorted(edges, cells["age"] + bridge.number * self.spacing.step, "right")
            for out, moves in zip(flows, bridge.flows(logits), strict=True):
                np.add.at(out, band, moves * cells.weight[:, None, None])
        return flows
