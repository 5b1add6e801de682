"""The likelihood of a set of cells: those of one step and those that are bridged."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from tidydtms._core.arrays import Array, blocks, in_threads
from tidydtms._core.errors import counted
from tidydtms._core.labels import age_text
from tidydtms._formula.design import Design
from tidydtms._formula.steps import lay_out_steps
from tidydtms._models.bridge import Bridge
from tidydtms._models.one_step import Logits, OneStep
from tidydtms._models.solver import LikelihoodValue, total
from tidydtms._panel.spacing import Spacing
from tidydtms._sample.cells import DESTINATION, SINCE, STEPS, UNTIL, Cells

_BATCH_ENTRIES = 1 << 19
"""The size of a batch's probabilities: enough to hide the cost of a call, yet within the cache."""
_STEP_ENTRIES = 1 << 19
"""The same for the derivatives of one of its steps."""
_LEAST = 48


class CellLikelihood:
    """The design matrices of some cells, ready for any coefficients and any cell weights."""

    def __init__(
        self, cells: Cells, design: Design, spacing: Spacing, allowed: Array, x: Array | None = None
    ) -> None:
        """`x` is the design of the cells, if it has been computed already."""
        self.cells, self.design, self.spacing, self.allowed = cells, design, spacing, allowed
        bridged = (cells[STEPS] > 1) | (cells[DESTINATION] == allowed.shape[1])
        self.plain: Array | slice = np.flatnonzero(~bridged) if bridged.any() else slice(None)
        plain = cells.take(self.plain)
        x = design.matrix(plain.columns) if x is None else x[:, self.plain]
        self.single = OneStep(x, plain["origin"], plain[DESTINATION])
        self.bridges = self._make_bridges(np.flatnonzero(bridged)) if bridged.any() else []
        """Each with the positions of its cells."""

    def _make_bridges(self, bridged: Array) -> list[tuple[Array, Bridge]]:
        cells = self.cells.take(bridged)
        batches = list(_batches(cells[STEPS], self.allowed.size, len(self.design.names)))
        factors, all_steps = lay_out_steps(self.design, cells, batches, self.spacing)
        bridges = []
        for batch, steps in zip(batches, all_steps, strict=True):
            used, profile = np.unique(steps.profile, return_inverse=True)
            order = np.argsort(profile, kind="stable")
            steps = replace(steps, profile=profile).take(order)
            ends = (cells[name][batch[order]] for name in ("origin", DESTINATION, SINCE, UNTIL))
            bridges.append((bridged[batch[order]], Bridge(steps, factors[used], *ends)))
        return bridges

    def thinned(self, stride: int) -> CellLikelihood:
        """That of every `stride`-th cell, which stands for the others too."""
        some = self.cells.take(slice(None, None, stride))
        some = replace(some, weight=some.weight * stride)
        return CellLikelihood(some, self.design, self.spacing, self.allowed)

    def stand_ins(self, every_step: bool = False) -> Iterator[tuple[OneStep, Array]]:
        """One-step rows for all cells, with their weights.

        A bridged pair stays where it is until its last step, and moves then. Unless `every_step` is
        wanted, its first step stands for all but the last.
        """
        yield self.single, self.cells.weight[self.plain]
        for index, bridge in self.bridges:
            origin, last, weight = bridge.origin, bridge.steps.count - 1, self.cells.weight[index]
            closed = bridge.destination == self.allowed.shape[1]
            parts = [(last, np.where(closed, origin, bridge.destination), weight)]
            if every_step:
                parts += [
                    (np.minimum(k, last), origin, weight * (k < last)) for k in range(last.max())
                ]
            else:
                parts.append((0 * last, origin, weight * last))
            functions = bridge.steps.functions()
            for step, destination, step_weight in parts:
                possible = self.allowed[origin, destination]
                destination = np.where(possible, destination, self.allowed.argmax(axis=1)[origin])
                yield OneStep(bridge.rows(functions, step), origin, destination), step_weight

    def _rows(self, every_step: bool, crossed: bool) -> Iterator[tuple[OneStep, Array]]:
        yield from self.stand_ins(every_step)
        if crossed:
            yield from ((rows, weight / 100) for rows, weight in self.in_every_state())

    def triangle(self, every_step: bool, crossed: bool = False) -> Array:
        """R of the QR decomposition of the weighted design."""
        width = len(self.design.names)
        pieces: list[Any] = [np.zeros((width, width))]
        for rows, weight in self._rows(every_step, crossed):
            for part in blocks(len(rows), max(4096, 4 * width)):
                pieces.append(np.linalg.qr((rows.x[:, part] * np.sqrt(weight[part])).T, mode="r"))
        return np.asarray(np.linalg.qr(np.vstack(pieces), mode="r"))

    def products(self, whiten: Array, crossed: bool) -> Array:
        """[origin, column, column]: the weighted cross-products of the whitened design."""
        products = np.zeros((len(self.allowed), len(whiten), len(whiten)))
        for rows, weight in self._rows(True, crossed):
            for part in blocks(len(rows), 1 << 16):
                z = whiten @ rows.x[:, part] * np.sqrt(weight[part])
                for origin, product in enumerate(products):
                    of_origin = z[:, rows.origin[part] == origin]
                    product += of_origin @ of_origin.T
        return products

    def rough(self, stride: int) -> tuple[OneStep, Array]:
        """Every `stride`-th stand-in. Their likelihood is cheap, concave, and good for a start."""
        every = slice(None, None, stride)
        return OneStep.join([(rows.take(every), w[every] * stride) for rows, w in self.stand_ins()])

    def in_every_state(self) -> Iterator[tuple[OneStep, Array]]:
        """The cells at their start, as if each were seen in each state."""
        for origin, destination in enumerate(self.allowed.argmax(axis=1)):
            origins = np.full(len(self.cells), origin, np.int8)
            x = self.design.matrix(self.cells.columns | {"origin": origins})
            yield (
                OneStep(x, origins, np.full(len(origins), destination, np.int8)),
                self.cells.weight,
            )

    def evaluate(
        self, logits: Logits, with_information: bool, weight: Array | None = None
    ) -> LikelihoodValue:
        weights = self.cells.weight if weight is None else weight

        def of_bridge(batch: tuple[Array, Bridge]) -> LikelihoodValue:
            return batch[1].evaluate(logits, weights[batch[0]], with_information)

        single = self.single.evaluate(logits, weights[self.plain], with_information)
        return total([single, *in_threads(of_bridge, self.bridges)]) if self.bridges else single

    def bridged_scores(self, logits: Logits) -> Array:
        """[cell, parameter], for all cells, where some are bridged."""
        scores = np.empty((len(self.cells), logits.coefficients[1:].size))
        scores[self.plain] = self.single.scores(logits)

        def fill(batch: tuple[Array, Bridge]) -> None:
            scores[batch[0]] = batch[1].scores(logits)

        list(in_threads(fill, self.bridges))
        return scores

    def impossible(self, logits: Logits) -> list[str]:
        """The bridged pairs that no sequence of allowed moves explains."""
        labels, found = (*self.design.states.labels, "alive"), []
        for index, bridge in self.bridges:
            cells = self.cells.take(index[bridge.impossible(logits)][:3])
            found += [
                f"{labels[a]} -> {labels[b]} in {counted(k, 'step')} from age {age_text(age)}"
                for a, b, k, age in zip(
                    cells["origin"], cells[DESTINATION], cells[STEPS], cells["age"], strict=True
                )
            ]
        return found

    def flows(self, logits: Logits, edges: Array, subgroup: Array) -> Array:
        """As `GroupLikelihood.flows`, for each cell's `subgroup`."""
        flows = np.zeros((2, int(subgroup.max()) + 1, len(edges) + 1, *self.allowed.shape))
        plain, of_plain = self.cells.take(self.plain), subgroup[self.plain]
        for part in blocks(len(plain), 1 << 16):
            cells = plain.take(part)
            place = (
                of_plain[part],
                np.searchsorted(edges, cells["age"], side="right"),
                cells["origin"],
            )
            np.add.at(flows[0], (*place, cells[DESTINATION]), cells.weight)
            np.add.at(flows[1], place, (self.single.take(part).predict(logits)[1] * cells.weight).T)
        for index, bridge in self.bridges:
            moves = bridge.flows(logits) * self.cells.weight[index, None, None]
            ages = self.cells["age"][index] + np.arange(moves.shape[1])[:, None] * self.spacing.step
            for out, of_kind in zip(flows, moves, strict=True):
                np.add.at(out, (subgroup[index], np.searchsorted(edges, ages, "right")), of_kind)
        return flows


def _batches(steps: Array, moves: int, width: int) -> Iterator[Array]:
    """Pairs of similar length, the longest first, so that little of a batch is padding."""
    order = np.argsort(-steps.astype(np.int64), kind="stable")
    falling, first = -steps[order].astype(np.int64), 0
    while first < len(order):
        longest = -int(falling[first])
        most = max(
            min(_BATCH_ENTRIES // (moves * longest), _STEP_ENTRIES // (moves * width // 2 + 1)),
            _LEAST,
        )
        similar = int(np.searchsorted(falling, -0.8 * longest, side="right")) - first
        last = first + min(most, max(similar, _LEAST))
        yield order[first:last]
        first = last
