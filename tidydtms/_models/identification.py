"""Which coefficients the data can determine, and well-scaled parameters for those.

The logit of a move to destination d is x'b[d], with b = 0 for the first destination. Two changes of
basis lead from b to the parameters theta that the solver sees:

1. `Whitening`: z = W x has the identity as its weighted mean square, so x'b[d] = z'c[d] with
   b[d] = W'c[d]. A step of 1 in c then moves the logits by 1, whatever the units of the terms.
2. `Parametrisation`: c = F theta, where the orthonormal columns of F span the directions in which c
   changes some probability. These are the range of the information at equal probabilities,
   sum over origins of (diag(a) - a a' / sum(a)) kron Z'Z, with `a` marking the moves that can happen.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tidydtms._core.arrays import Array, independent_columns

_COLLINEAR = 1e-9


@dataclass(frozen=True)
class Whitening:
    """A change of basis that makes the design's columns orthogonal, with mean square 1."""

    matrix: Array
    """[whitened column, column]"""
    kept: Array
    """[column]: False where a column is a sum of earlier ones."""
    sums: Array
    """[column, column not kept]: the sum that each of those equals."""
    lengths: Array
    """[column]: its root mean square."""

    @classmethod
    def of(cls, triangle: Array) -> Whitening:
        """From R in the QR decomposition of the design, with weights that sum to 1."""
        lengths = np.linalg.norm(triangle, axis=0)
        kept = np.abs(np.diag(triangle)) > _COLLINEAR * lengths
        if not kept.all():
            kept = independent_columns(triangle, _COLLINEAR)
        basis, upper = np.linalg.qr(triangle[:, kept] / lengths[kept])
        matrix = np.zeros((len(upper), len(kept)))
        matrix[:, kept] = np.linalg.inv(upper).T / lengths[kept]
        return cls(matrix, kept, matrix.T @ basis.T @ triangle[:, ~kept], lengths)

    def partners(self, column: int) -> Array:
        """The columns that a column not kept is a sum of."""
        share = np.abs(self.sums[:, np.count_nonzero(~self.kept[:column])]) * self.lengths
        return np.flatnonzero(share > 1e-6 * self.lengths[column] + 1e-300)

    def covers(self, design: Array) -> Array:
        """[...]: whether each row of a new design obeys the same sums, so that the data speaks for it."""
        lost, summed = design[..., ~self.kept], design @ self.sums
        scale = np.abs(lost).reshape(-1, lost.shape[-1]).max(axis=0) if lost.size else 0
        return np.asarray(
            (np.abs(lost - summed) <= 1e-6 * (scale + self.lengths[~self.kept]) + 1e-10).all(
                axis=-1
            )
        )


@dataclass(frozen=True)
class Parametrisation:
    """The whitened coefficients that matter, given the moves that cannot happen.

    A coefficient for a move that cannot happen changes nothing. Nor, where the reference
    destination cannot be reached, does a shift common to all other destinations.
    """

    whitening: Whitening
    allowed: Array
    """[origin, destination]"""
    free: Array | None
    """[whitened coefficient, parameter]: orthonormal; None stands for the identity."""
    idle: Array
    """[whitened coefficient, direction]: the rest of that space."""

    @classmethod
    def of(cls, whitening: Whitening, allowed: Array, products: Array | None) -> Parametrisation:
        """`products` is from `CellLikelihood.products`, and needed unless every move is allowed."""
        if products is None:
            size = (allowed.shape[1] - 1) * len(whitening.matrix)
            return cls(whitening, allowed, None, np.empty((size, 0)))
        information = sum(
            np.kron((np.diag(row) - np.outer(row, row) / row.sum())[1:, 1:], product)
            for row, product in zip(allowed.astype(float), products, strict=True)
        )
        curvature, direction = np.linalg.eigh(information)
        idle = curvature <= 1e-11 * np.trace(products.sum(axis=0)) / len(whitening.matrix)
        return cls(whitening, allowed, direction[:, ~idle], direction[:, idle])

    @property
    def size(self) -> int:
        return int(self.idle.shape[0] - self.idle.shape[1])

    def project(self, values: Array) -> Array:
        """From whitened coefficients to parameters, along the last axis."""
        return values if self.free is None else values @ self.free

    def expand(self, theta: Array) -> Array:
        """From parameters [parameter, ...] to whitened coefficients [destination, column, ...]."""
        return self._by_destination(theta if self.free is None else self.free @ theta)

    def _by_destination(self, values: Array) -> Array:
        width = len(self.whitening.matrix)
        padded = np.concatenate([np.zeros((width, *values.shape[1:])), values])
        return padded.reshape(self.allowed.shape[1], width, *values.shape[1:])

    def covers(self, design: Array) -> Array:
        """[age, origin]: whether the data determines the probabilities for a design [age, origin, column]."""
        covered = self.whitening.covers(design)
        if self.idle.size:
            z = design @ self.whitening.matrix.T
            shifts = np.einsum("aoq,dqn->naod", z, self._by_destination(self.idle))
            shifts = np.where(self.allowed, shifts, np.nan)
            apart = np.nanmax(shifts, axis=-1) - np.nanmin(shifts, axis=-1)
            covered &= (apart <= 1e-5 * np.abs(z).max()).all(axis=0)
        return np.asarray(covered | (self.allowed.sum(axis=1) == 1))

    def report(self) -> tuple[Array, Array]:
        """The coefficients to show, as (destination, column); and their matrix on the parameters.

        One coefficient for each idle direction is fixed at 0 and not shown.
        """
        whitening, shape = self.whitening, (self.allowed.shape[1], len(self.whitening.kept))

        def raw(whitened: Array) -> Array:
            return (whitening.matrix.T @ whitened).reshape(shape[0] * shape[1], whitened.shape[-1])

        matrix = raw(self.expand(np.eye(self.size)))
        shown = np.outer(np.arange(shape[0]) > 0, whitening.kept).ravel()
        if self.idle.size:
            idle = raw(self._by_destination(self.idle))
            scaled = np.linalg.qr(idle * np.tile(whitening.lengths, shape[0])[:, None])[0]
            order = np.arange(len(idle)).reshape(shape)[:, ::-1].ravel()
            fixed = order[independent_columns(scaled[order].T, 1e-4, np.ones(len(order)))]
            matrix = matrix - idle @ np.linalg.solve(idle[fixed], matrix[fixed])
            shown[fixed] = False
        return np.argwhere(shown.reshape(shape)), matrix[shown]
