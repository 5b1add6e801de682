"""Which coefficients the data can determine, and what to tell the user about the others.

The logit of a move to destination d is x'b[d], with b = 0 for the first destination. Two changes of
basis lead from b to the parameters theta that the solver sees:

1. `Whitening`: z = W x has the identity as its weighted mean square, so x'b[d] = z'c[d] with
   b[d] = W'c[d]. A step of 1 in c then moves the logits by 1, whatever the units of the terms.
   Columns of x that repeat earlier ones are left out.
2. `Parametrisation`: c = F theta, where the orthonormal columns of F span the directions in which c
   changes some probability. These are the range of the information at equal probabilities, which
   is the sum over origins of (diag(a) - a a' / sum(a)) kron Z'Z. Here `a` marks the moves that can
   happen, and Z holds the weighted rows z of that origin.

The functions after those two classes explain a lost column, separation, or a failed search in the
data's own terms: this level, this transition.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from tidydtms._core.arrays import Array, independent_columns
from tidydtms._core.errors import DtmsError, FitWarning, agreeing, listing, warn
from tidydtms._core.labels import text
from tidydtms._core.shards import Shards
from tidydtms._formula.design import Design, Term
from tidydtms._sample.cells import DESTINATION, Cells, join, merge

_COLLINEAR = 1e-9
"""A column is collinear if earlier columns explain all but this share of its length."""


@dataclass(frozen=True)
class Whitening:
    """A change of basis that makes the design's columns orthogonal, with mean square 1."""

    matrix: Array
    """W, as [whitened column, column]."""
    kept: Array
    """Whether each column is kept. A column that is a combination of earlier ones is lost."""
    combinations: Array
    """The combination of columns that each lost column equals, as [column, lost column]."""
    lengths: Array
    """The root mean square of each column."""

    @classmethod
    def of(cls, triangle: Array) -> Whitening:
        """Whiten a design, given R of its QR decomposition under weights that sum to 1."""
        lengths = np.linalg.norm(triangle, axis=0)
        kept = np.abs(np.diag(triangle)) > _COLLINEAR * lengths
        if not kept.all():
            kept = independent_columns(triangle, _COLLINEAR)
        basis, upper = np.linalg.qr(triangle[:, kept] / lengths[kept])
        matrix = np.zeros((len(upper), len(kept)))
        matrix[:, kept] = np.linalg.inv(upper).T / lengths[kept]
        return cls(matrix, kept, matrix.T @ basis.T @ triangle[:, ~kept], lengths)

    def partners(self, column: int) -> Array:
        """Return the columns of which a lost column is a combination."""
        share = np.abs(self.combinations[:, np.count_nonzero(~self.kept[:column])]) * self.lengths
        return np.flatnonzero(share > 1e-6 * self.lengths[column] + 1e-300)

    def covers(self, design: Array) -> Array:
        """Return whether the data determines the logits of each row of a new design [..., column].

        It does if the lost columns are the same combinations in that row as they are in the data.
        """
        lost = design[..., ~self.kept]
        scale = np.abs(lost).reshape(-1, lost.shape[-1]).max(axis=0) if lost.size else 0
        tolerance = 1e-6 * (scale + self.lengths[~self.kept]) + 1e-10
        return np.asarray((np.abs(lost - design @ self.combinations) <= tolerance).all(axis=-1))


def contrast_squares(allowed: Array, products: Array) -> Array:
    """Return the sum over origins of (diag(a) - a a' / sum(a)) kron Z'Z, given each one's Z'Z.

    As a quadratic form in c, it sums the squares of the allowed logits, each taken from their mean.
    """
    by_origin = [
        np.kron((np.diag(row) - np.outer(row, row) / row.sum())[1:, 1:], product)
        for row, product in zip(allowed.astype(float), products, strict=True)
    ]
    return np.asarray(sum(by_origin))


@dataclass(frozen=True)
class Parametrisation:
    """The whitened coefficients that matter, given the moves that cannot happen.

    A coefficient for a move that cannot happen changes nothing. Nor, where the reference
    destination cannot be reached, does a change that is common to all other destinations.
    """

    whitening: Whitening
    allowed: Array
    """Whether each move [origin, destination] can happen."""
    free: Array | None
    """F, as [whitened coefficient, parameter]. None stands for the identity."""
    idle: Array
    """The directions [whitened coefficient, direction] that change no probability in the data."""

    @classmethod
    def of(cls, whitening: Whitening, allowed: Array, products: Array | None) -> Parametrisation:
        """Find F. `products` holds Z'Z for each origin, and is None if every move is allowed."""
        if products is None:
            size = (allowed.shape[1] - 1) * len(whitening.matrix)
            return cls(whitening, allowed, free=None, idle=np.empty((size, 0)))
        curvature, direction = np.linalg.eigh(contrast_squares(allowed, products))
        idle = curvature <= 1e-11 * np.trace(products.sum(axis=0)) / len(whitening.matrix)
        return cls(whitening, allowed, free=direction[:, ~idle], idle=direction[:, idle])

    @property
    def size(self) -> int:
        """The number of parameters."""
        return int(self.idle.shape[0] - self.idle.shape[1])

    def project(self, gradients: Array) -> Array:
        """Turn gradients [..., whitened coefficient] into gradients [..., parameter]."""
        return gradients if self.free is None else gradients @ self.free

    def project_matrix(self, matrix: Array) -> Array:
        """Turn a matrix M in the whitened coefficients, such as the information, into F' M F."""
        return matrix if self.free is None else self.free.T @ matrix @ self.free

    def expand(self, theta: Array) -> Array:
        """Turn theta [parameter, ...] into whitened coefficients [destination, column, ...]."""
        return self._by_destination(theta if self.free is None else self.free @ theta)

    def _by_destination(self, values: Array) -> Array:
        """Split the first axis by destination, with zeros for the reference destination."""
        width = len(self.whitening.matrix)
        padded = np.concatenate([np.zeros((width, *values.shape[1:])), values])
        return padded.reshape(self.allowed.shape[1], width, *values.shape[1:])

    def covers(self, design: Array) -> Array:
        """Return whether the data determines the probabilities of a design [age, origin, column].

        Beyond `Whitening.covers`, no idle direction may move the logits of allowed moves apart. An
        origin with a single allowed move is always determined.
        """
        covered = self.whitening.covers(design)
        if self.idle.size:
            z = design @ self.whitening.matrix.T
            logit_changes = np.einsum("aoq,dqn->naod", z, self._by_destination(self.idle))
            logit_changes = np.where(self.allowed, logit_changes, np.nan)
            apart = np.nanmax(logit_changes, axis=-1) - np.nanmin(logit_changes, axis=-1)
            covered &= (apart <= 1e-5 * np.abs(z).max()).all(axis=0)
        return np.asarray(covered | (self.allowed.sum(axis=1) == 1))

    def report(self) -> tuple[Array, Array]:
        """Return which coefficients b to show, and the matrix that computes them from theta.

        The first array has a row (destination, column) for each. For each idle direction, one
        coefficient is fixed at 0 and not shown: the first destinations and last columns go first.
        """
        whitening = self.whitening
        shape = (self.allowed.shape[1], len(whitening.kept))

        def unwhitened(whitened: Array) -> Array:
            return (whitening.matrix.T @ whitened).reshape(shape[0] * shape[1], whitened.shape[-1])

        matrix = unwhitened(self.expand(np.eye(self.size)))
        shown = np.outer(np.arange(shape[0]) > 0, whitening.kept).ravel()
        if self.idle.size:
            idle = unwhitened(self._by_destination(self.idle))
            scaled = np.linalg.qr(idle * np.tile(whitening.lengths, shape[0])[:, None])[0]
            order = np.arange(len(idle)).reshape(shape)[:, ::-1].ravel()
            fixed = order[independent_columns(scaled[order].T, 1e-4, np.ones(len(order)))]
            matrix = matrix - idle @ np.linalg.solve(idle[fixed], matrix[fixed])
            shown[fixed] = False
        return np.argwhere(shown.reshape(shape)), matrix[shown]


def _levels(design: Design, term: Term) -> dict[str, dict[float, str]]:
    """Return the term's variables that have levels, each with the label of each stored value."""
    levels = {}
    for name in term.variables:
        if name == "origin":
            levels[name] = {float(i): label for i, label in enumerate(design.states.living)}
        elif name != "age" and design.covariates[name].narrows:
            covariate = design.covariates[name]
            levels[name] = dict(zip(covariate.stored, map(text, covariate.levels), strict=True))
    return levels


def _seen(cells: Shards[Cells], names: list[str]) -> set[tuple[float, ...]]:
    """Return the combinations of these variables' values that occur in the cells."""
    margin = merge(cells.collect(Cells.margin, list(dict.fromkeys(names))))
    return set(zip(*(margin[name].tolist() for name in names), strict=True))


def _cell_text(levels: dict[str, dict[float, str]], values: tuple[float, ...]) -> str:
    return " and ".join(f"{n}={levels[n][v]}" for n, v in zip(levels, values, strict=True))


def _kept_if_crossed(design: Design, term: Term, cells: Shards[Cells], crossed: list[str]) -> Array:
    """Return which columns would be kept, had all `crossed` levels been seen with all other values.

    Up to 2,000 distinct rows are tried, and as many that differ in the term's other variables.
    """
    others = [name for name in term.variables if name not in crossed]
    rows = merge(cells.collect(Cells.margin, list(design.example)))
    varied = rows.margin(others, keep_others=True)
    sample = join([some.take(slice(None, None, len(some) // 2000 + 1)) for some in (rows, varied)])
    levels = _levels(design, term)
    copies = [
        sample.columns
        | {name: np.full(len(sample), v) for name, v in zip(crossed, values, strict=True)}
        for values in itertools.product(*(levels[name] for name in crossed))
    ]
    x = design.matrix({n: np.concatenate([copy[n] for copy in copies]) for n in design.example})
    triangle = np.linalg.qr(np.pad(x.T, [(0, len(x)), (0, 0)]), mode="r")
    return Whitening.of(np.asarray(triangle)).kept


def check_collinearity(
    design: Design, whitening: Whitening, cells: Shards[Cells], penalised: bool, where: str
) -> None:
    """Warn of columns that are lost because the data lacks some combinations of values.

    Columns that would be lost in any case are a mistake in the formula, and raise an error.
    """
    for term in design.terms:
        lost = [column for column in term.columns if not whitening.kept[column]]
        if not lost:
            continue
        levels = _levels(design, term)
        seen = _seen(cells, list(levels)) if levels else {()}
        empty = [cell for cell in itertools.product(*levels.values()) if cell not in seen]
        names = listing(design.names[column] for column in lost)
        others = [name for name in term.variables if name not in levels]
        if empty:
            cause = agreeing(empty, "A cell is empty", f"{len(empty):,} cells are empty")
            cause += f"{where}: no transition has "
            cause += "; ".join(_cell_text(levels, cell) for cell in empty[:5])
        elif levels and others and _kept_if_crossed(design, term, cells, list(levels))[lost].all():
            cause = (
                f"Some {agreeing(levels, 'level', 'combination')} of {listing(levels)} is seen at "
                f"too few values of {listing(others)}{where}"
            )
        else:
            partners = listing(design.names[c] for c in whitening.partners(lost[0]))
            cause = f"can be computed from {partners}" if partners else "is 0 in every transition"
            raise DtmsError(
                f"The terms are collinear{where}: {design.names[lost[0]]!r} {cause}. "
                f"Take {names} out of the formula, or one of the others."
            )
        them = agreeing(lost, "it", "them")
        effect = f"{agreeing(lost, 'is', 'are')} left out, and results that need {them} are NaN"
        if penalised and "origin" in levels:
            effect = f"results that need {them} rest on the penalty alone, or are NaN"
        warn(
            FitWarning,
            f"{cause}. So {names} cannot be estimated, and {effect}. "
            "Merge levels, or drop the interaction.",
        )


def _missing_moves(design: Design, allowed: Array, cells: Shards[Cells]) -> Iterator[str]:
    """Describe the allowed moves that nobody makes in some cell of a term.

    A cell is skipped if the same destination was already named for a wider cell that contains it.
    """
    told: list[tuple[set[tuple[str, float]], int]] = []
    labels = design.states.labels
    for term in design.terms:
        levels = _levels(design, term)
        if not set(levels) - {"origin"}:
            continue
        origins: dict[tuple[float, ...], set[int]] = {}
        made = set()
        for *values, origin, destination in _seen(cells, [*levels, "origin", DESTINATION]):
            origins.setdefault(tuple(values), set()).add(int(origin))
            made.add((tuple(values), destination))
        for cell, destination in itertools.product(sorted(origins), range(len(labels))):
            able = [origin for origin in sorted(origins[cell]) if allowed[origin, destination]]
            traits = set(zip(levels, cell, strict=True))
            known = any(earlier <= traits and to == destination for earlier, to in told)
            if able and (cell, destination) not in made and not known:
                told.append((traits, destination))
                moves = " or ".join(design.states.move_text(o, destination) for o in able)
                yield f"nobody with {_cell_text(levels, cell)} makes the transition {moves}"


def _coefficients_along(design: Design, parametrisation: Parametrisation, directions: Array) -> str:
    """Name the four coefficients that some directions [parameter, direction] change most.

    A change is measured by its effect on the logits. Intercepts come last, since they say least.
    """
    shown, matrix = parametrisation.report()
    reach = np.abs(matrix @ directions) * parametrisation.whitening.lengths[shown[:, 1], None]
    reach = (reach / reach.max(axis=0).clip(1e-300)).max(axis=1)
    worst = [i for i in np.argsort(-reach) if reach[i] > 1e-3]
    worst.sort(key=lambda i: design.names[shown[i, 1]] == "Intercept")
    labels = design.states.labels
    terms = [f"{design.names[c]!r} for transitions to {labels[d]!r}" for d, c in shown[worst[:4]]]
    return ", ".join(terms) + (", ..." if len(worst) > 4 else "")


def warn_of_separation(
    design: Design,
    parametrisation: Parametrisation,
    unidentified: Array,
    cells: Shards[Cells],
    logliks: Sequence[float],
    where: str,
) -> None:
    """Warn of coefficients that have no finite estimate, and name the missing moves to blame.

    `logliks` are those of the maxima that were found. If they are several, the cause is the same.
    """
    causes = list(itertools.islice(_missing_moves(design, parametrisation.allowed, cells), 3))
    evidence = f"In the data, {'; '.join(causes)}. " if causes else ""
    several = f"The likelihood also has {_several_maxima(logliks)} " if len(logliks) > 1 else ""
    warn(
        FitWarning,
        f"Separation{where}: the data is too thin for a finite estimate of "
        f"{_coefficients_along(design, parametrisation, unidentified)}. {evidence}"
        "Some probabilities are estimated as 0 or 1, without error, and other errors are rough. "
        f"{several}Pass penalty=1 to keep all estimates finite. You can also merge levels or "
        "states, drop the term, or name a move that cannot happen in one step in `forbid`.",
    )


def _several_maxima(logliks: Sequence[float]) -> str:
    return (
        "several maxima that fit about equally well but give different probabilities, with "
        f"log-likelihoods {', '.join(f'{loglik:.2f}' for loglik in logliks)}. The first is kept, "
        "and its errors do not allow for the others."
    )


def warn_of_maxima(logliks: Sequence[float], where: str) -> None:
    """Warn that maxima with these log-likelihoods, of which the first was kept, disagree."""
    warn(
        FitWarning,
        f"The likelihood{where} has {_several_maxima(logliks)} The data is too thin to say which "
        "moves were made between observations. Pass penalty=1, use fewer terms, or name a "
        "move that cannot happen in one step in `forbid`.",
    )


def failure(
    design: Design,
    parametrisation: Parametrisation,
    direction: Array,
    impossible: list[str],
    where: str,
) -> DtmsError:
    """Return the error for a search that met `impossible` pairs, or kept on in a `direction`."""
    if impossible:
        pairs = agreeing(impossible, "this pair", "these pairs")
        return DtmsError(
            f"No sequence of allowed moves explains {pairs}{where}: {'; '.join(impossible[:3])}. "
            "Take moves out of `forbid`, use a shorter `step`, or correct the data."
        )
    moving = _coefficients_along(design, parametrisation, direction)
    detail = f": it was still moving in {moving}" if moving else ""
    return DtmsError(
        f"The fit did not converge{where}{detail}. The data is too thin for the formula. Pass "
        "penalty=1, use fewer terms, merge rare levels or states, or use a longer `step`."
    )
