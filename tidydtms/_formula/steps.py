"""The design at every step of bridged pairs, without a row for each step.

Along a pair only age changes, and the unseen origin. So the design is a short sum,

    x[step, origin, column] = sum over r of a[r, step] * factors[profile, origin, r, column],

where a profile is a combination of covariates. The functions `a` are

- the powers of age, computed when needed, if the formula is a polynomial in age;
- or else a basis for its splines and other functions of age, stored for each step;
- and, stored too, the columns of terms such as I(age > retirement), which no such sum holds.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy

from tidydtms._core.arrays import Array, independent_columns
from tidydtms._formula.design import Design
from tidydtms._panel.spacing import Spacing
from tidydtms._sample.cells import STEPS, Cells

_HIGHEST_DEGREE = 5


@dataclass(frozen=True)
class Steps:
    """Some pairs, on axes [step, pair]. Steps beyond a pair's own are padding."""

    count: Array
    """[pair]: its steps."""
    profile: Array
    """[pair]"""
    start: Array
    """[pair]: its age, on a scale from -1 to 1."""
    stride: float
    """A step, on that scale."""
    powers: int
    stored: Array
    """[function, step, pair]: those that follow the powers."""

    def take(self, pairs: Array) -> Steps:
        by_pair = {name: getattr(self, name)[pairs] for name in ("count", "profile", "start")}
        return replace(self, stored=self.stored.take(pairs, axis=-1), **by_pair)

    def functions(self) -> Array:
        """`a`, as [function, step, pair]."""
        if not self.powers:
            return self.stored
        a = np.empty((self.powers + len(self.stored), *self.stored.shape[1:]))
        a[0], a[self.powers :] = 1, self.stored
        if self.powers > 1:
            np.add(self.start, self.stride * np.arange(a.shape[1])[:, None], out=a[1])
        for power in range(2, self.powers):
            np.multiply(a[power - 1], a[1], out=a[power])
        return a


def lay_out_steps(
    design: Design, cells: Cells, batches: Sequence[Array], spacing: Spacing
) -> tuple[Array, list[Steps]]:
    """`factors`, and the `Steps` of each batch of cells."""
    degree, products, mixed = _sort_terms(design)
    profiles, profile = cells.regroup(list(design.covariates))
    low, high = cells["age"].min(), (cells["age"] + (cells[STEPS] - 1) * spacing.step).max()
    middle, half = (low + high) / 2, max((high - low) / 2, spacing.step)

    def ages_of(batch: Array) -> Array:
        count = cells[STEPS][batch]
        return spacing.later(
            cells["age"][batch], np.minimum(np.arange(count.max())[:, None], count - 1)
        )

    def powers_at(ages: Array) -> Array:
        return np.asarray(((ages - middle) / half) ** np.arange(degree + 1)[:, None])

    stored = [np.empty((0, cells[STEPS][batch].max(), len(batch))) for batch in batches]
    if products:
        candidates = []
        for number, batch in enumerate(batches):
            ages, place = np.unique(ages_of(batch), return_inverse=True)
            values = np.vstack([powers_at(ages), design.of_age(products, ages)])
            stored[number] = values[:, place.reshape(-1, len(batch))]
            candidates.append(ages[_pivots(values)[: len(values)]])
        ages = np.unique(np.concatenate(candidates))
        values = np.vstack([powers_at(ages), design.of_age(products, ages)])
        basis = independent_columns(values.T, 1e-10)
        pivots = _pivots(values[basis])[: basis.sum()]
        nodes, at_nodes = ages[pivots], values[basis][:, pivots]
        for number, functions in enumerate(stored):
            stored[number] = functions[basis]
    else:
        nodes = middle + half * np.cos(np.pi * (np.arange(degree + 1) + 0.5) / (degree + 1))
        at_nodes = powers_at(nodes)
    factors = _factors(design, mixed, profiles, nodes, at_nodes)

    if mixed:
        factors = np.concatenate([factors, _selectors(design, mixed, len(profiles))], axis=2)
        for number, batch in enumerate(batches):
            columns = _mixed_columns(design.restricted(mixed), cells.take(batch), ages_of(batch))
            stored[number] = np.concatenate([stored[number], columns])
    powers = 0 if products else degree + 1
    start, stride = (cells["age"] - middle) / half, spacing.step / half
    return factors, [
        Steps(
            cells[STEPS][batch].astype(np.intp), profile[batch], start[batch], stride, powers, kept
        )
        for batch, kept in zip(batches, stored, strict=True)
    ]


def _sort_terms(design: Design) -> tuple[int, list[list[str]], list[int]]:
    """The polynomial's degree; other products of factors in age alone; and the remaining terms."""
    formula, degree = design.formula, 0
    products: list[list[str]] = []
    mixed = []
    for number, term in enumerate(design.terms):
        with_age = [factor for factor in term.factors if "age" in formula.uses[factor]]
        power = sum(formula.degrees[factor] for factor in with_age)
        if power <= _HIGHEST_DEGREE:
            degree = max(degree, int(power))
        elif formula.variables(with_age) != ["age"]:
            mixed.append(number)
        elif sorted(with_age) not in products:
            products.append(sorted(with_age))
    return degree, products, mixed


def _pivots(functions: Array) -> Array:
    """The ages in order of how well each tells the functions [function, age] apart."""
    scaled = functions / np.abs(functions).max(axis=1, keepdims=True).clip(1e-300)
    return np.asarray(scipy.linalg.qr(scaled, mode="r", pivoting=True)[1])


def _columns(design: Design, terms: Sequence[int]) -> list[int]:
    return [column for term in terms for column in design.terms[term].columns]


def _on_axes(design: Design, covariates: Cells, ages: Array) -> Array:
    """[column, origin, age, cell], for ages [age, cell or 1]."""
    shape = (len(design.states.living), len(ages), len(covariates))
    values = covariates.columns | {"age": ages, "origin": np.arange(shape[0])[:, None, None]}
    rows = {name: np.broadcast_to(values[name], shape).ravel() for name in design.example}
    return design.matrix(rows).reshape(-1, *shape)


def _factors(
    design: Design, mixed: Sequence[int], profiles: Cells, nodes: Array, at_nodes: Array
) -> Array:
    """The design at as many ages as there are functions gives the factor of each."""
    separable = [term for term in range(len(design.terms)) if term not in mixed]
    factors = np.zeros((len(profiles), len(design.states.living), len(nodes), len(design.names)))
    if separable:
        x = _on_axes(design.restricted(separable) if mixed else design, profiles, nodes[:, None])
        solved = np.linalg.inv(at_nodes.T) @ x
        factors[..., _columns(design, separable)] = solved.transpose(3, 1, 2, 0)
    return factors


def _selectors(design: Design, mixed: Sequence[int], profiles: int) -> Array:
    """The factors that put each stored (column, origin) in its place."""
    living, columns = len(design.states.living), np.eye(len(design.names))[_columns(design, mixed)]
    selectors = np.einsum("cq,oi->icoq", columns, np.eye(living)).reshape(
        living, -1, len(design.names)
    )
    return np.broadcast_to(selectors, (profiles, *selectors.shape))


def _mixed_columns(design: Design, cells: Cells, ages: Array) -> Array:
    """[column x origin, step, pair]"""
    return _on_axes(design, cells, ages).reshape(-1, *ages.shape)
