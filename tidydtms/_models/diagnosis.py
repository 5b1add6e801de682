"""Thin data, told in the data's own terms: this level, this transition."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from tidydtms._core.arrays import Array
from tidydtms._core.errors import DtmsError, listing, warn
from tidydtms._core.labels import text
from tidydtms._core.shards import Shards
from tidydtms._formula.design import Design, Term
from tidydtms._models.identification import Parametrisation, Whitening
from tidydtms._sample.cells import DESTINATION, Cells, merge


def _discrete(design: Design, term: Term) -> dict[str, dict[float, str]]:
    """The term's variables that have levels, with the label of each stored value."""
    levels = {}
    for name in term.variables:
        if name == "origin":
            levels[name] = {float(i): label for i, label in enumerate(design.states.living)}
        elif name != "age" and design.covariates[name].narrows:
            covariate = design.covariates[name]
            levels[name] = dict(zip(covariate.stored, map(text, covariate.levels), strict=True))
    return levels


def _seen(cells: Shards[Cells], names: list[str]) -> set[tuple[float, ...]]:
    margin = merge(cells.collect(Cells.margin, list(dict.fromkeys(names))))
    return set(zip(*(margin[name].tolist() for name in names), strict=True))


def _cell_text(levels: dict[str, dict[float, str]], values: tuple[float, ...]) -> str:
    return " and ".join(f"{n}={levels[n][v]}" for n, v in zip(levels, values, strict=True))


def check_collinearity(
    design: Design, whitening: Whitening, cells: Shards[Cells], where: str
) -> None:
    """Columns that repeat others are an error, unless an empty cell is the cause."""
    for term in design.terms:
        lost = [column for column in term.columns if not whitening.kept[column]]
        if not lost:
            continue
        levels = _discrete(design, term)
        seen = _seen(cells, list(levels)) if levels else {()}
        empty = [cell for cell in itertools.product(*levels.values()) if cell not in seen]
        names = listing(design.names[column] for column in lost)
        if not empty:
            partners = listing(design.names[c] for c in whitening.partners(lost[0]))
            cause = f"can be computed from {partners}" if partners else "is 0 in every transition"
            raise DtmsError(
                f"The terms are collinear{where}: {design.names[lost[0]]!r} {cause}. "
                f"Take {names} out of the formula, or one of the others."
            )
        warn(
            f"A cell is empty{where}: no transition has "
            f"{'; '.join(_cell_text(levels, cell) for cell in empty[:5])}. So {names} cannot be "
            "estimated and is left out, and results that need it are refused. Merge levels, or "
            "drop the interaction."
        )


def _missing_moves(design: Design, allowed: Array, cells: Shards[Cells]) -> Iterator[str]:
    """Moves that others make, but nobody in some cell of a term."""
    told: list[tuple[set[tuple[str, float]], int]] = []
    labels = design.states.labels
    for term in design.terms:
        levels = _discrete(design, term)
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


def warn_of_separation(
    design: Design,
    parametrisation: Parametrisation,
    unidentified: Array,
    cells: Shards[Cells],
    where: str,
) -> None:
    shown, matrix = parametrisation.report()
    reach = np.abs(matrix @ unidentified) * parametrisation.whitening.lengths[shown[:, 1], None]
    reach = (reach / reach.max(axis=0)).max(axis=1)
    worst = [i for i in np.argsort(-reach) if reach[i] > 1e-3]
    worst.sort(key=lambda i: design.names[shown[i, 1]] == "Intercept")
    labels = design.states.labels
    terms = [f"{design.names[c]!r} for transitions to {labels[d]!r}" for d, c in shown[worst[:4]]]
    causes = list(itertools.islice(_missing_moves(design, parametrisation.allowed, cells), 3))
    warn(
        f"Separation{where}: the data is too thin for a finite estimate of {', '.join(terms)}"
        f"{', ...' if len(worst) > 4 else ''}. "
        + (f"In the data, {'; '.join(causes)}. " if causes else "")
        + "Some probabilities are estimated as 0 or 1, without error. Merge levels or states, drop "
        "the term, or declare a move that cannot happen in one step in `forbid`."
    )
