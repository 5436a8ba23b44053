"""From ``y ~ controls + [endogenous ~ instruments]`` and a frame to named columns."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from formulaic.parser.types import Factor, Term

from gmmjax.engine.subsets.space import Positions
from gmmjax.errors import InputError, counted, quoted
from gmmjax.models.formula.encoding import Encoder, factors_of
from gmmjax.models.formula.factors import Scope
from gmmjax.models.formula.regressors import Instruments, Regressors
from gmmjax.models.formula.terms import INTERCEPT, label, parse, variables
from gmmjax.models.inputs.columns import NamedColumns


class Design(NamedTuple):
    """y, the endogenous regressors, the instruments and the controls, and how they came about."""

    blocks: tuple[NamedColumns, ...]
    groups: tuple[tuple[str, str, Positions], ...]
    notes: tuple[str, ...]
    #: The controls that come from an interaction with dummies. One that is redundant can be left out.
    droppable: tuple[str, ...]
    #: The numbers that those interactions multiply the dummies by, by name.
    slopes: list[tuple[str, np.ndarray]]
    regressors: Regressors
    instruments: Instruments


class IVFormula:
    """A formula evaluated on every row of a frame. ``design`` encodes it once the rows are chosen."""

    def __init__(self, text: str, scope: Scope) -> None:
        self.scope = scope
        self.terms, self._notes = parse(text, scope)
        self.factors = factors_of((term for part in self.terms for term in part), scope)

    def missing(self) -> list[tuple[str, np.ndarray]]:
        return [(name, factor.missing) for name, factor in self.factors.items()]

    def design(self, keep: np.ndarray, absorbed: Sequence[str]) -> Design:
        terms, encoder = self.terms, Encoder(self.factors, keep)
        if encoder.has_dummies(terms.y[0]) or encoder.width(terms.y[0]) != 1:
            raise InputError(f"The dependent variable {label(terms.y[0])!r} must be one column of numbers.")
        encoder.check_size(term for part in terms for term in part)

        # Absorbed effects span the intercept and their own dummies, which other terms must then leave out.
        spanned = [INTERCEPT] * bool(absorbed) + [
            Term([Factor(name)])
            for name in encoder.levels
            if any(name in (effect, f"C({effect})", f"C(`{effect}`)") for effect in absorbed)
        ]
        controls = [term for term in terms.controls if term not in spanned]
        for term in (*terms.endog, *terms.instruments):
            if term in spanned:
                raise InputError(
                    f"The term {label(term)!r} adds no column to the absorbed effects. Remove it."
                )
        exogenous, m = encoder([*controls, *terms.instruments], spanned), len(controls)
        endog = encoder(terms.endog, [*spanned, *controls])
        for term, names in zip(
            terms.endog + terms.instruments, endog.names + exogenous.names[m:], strict=True
        ):
            if not names:
                raise InputError(f"The term {label(term)!r} adds no column to the model. Remove it.")
        blocks = (
            encoder(terms.y).of_terms(),
            endog.of_terms(),
            exogenous.of_terms(m),
            exogenous.of_terms(0, m),
        )

        notes = [
            *self._notes,
            *(note for f in self.factors.values() for note in f.notes),
            *self._mixed_roles(),
        ]
        if empty := endog.empty + exogenous.empty:
            notes.append(f"Left out {counted(len(empty), 'empty dummy column')}: {quoted(empty)}.")
        of_controls = list(zip(controls, exogenous.names, strict=False))
        if idle := [label(term) for term, names in of_controls if not names]:
            notes.append(f"Left out {quoted(idle)}, which adds no column to the other controls.")
        ends = np.cumsum([len(names) for names in exogenous.names[m:]]).tolist()
        groups = tuple(
            ("term", label(term), tuple(range(end - len(names), end)))
            for term, names, end in zip(terms.instruments, exogenous.names[m:], ends, strict=True)
        )
        crossed = {
            term: names for term, names in of_controls if term.factors[1:] and encoder.has_dummies(term)
        }
        droppable = tuple(name for names in crossed.values() for name in names)
        slopes = [
            (name, factor.values.to_numpy()[keep])
            for name, factor in factors_of(crossed, self.scope).items()
            if not factor.categorical and factor.values.ndim == 1
        ]
        parts = [(spanned, controls), ([*spanned, *controls], terms.endog)]
        regressors = Regressors.of(parts, blocks[3].names + blocks[1].names, self.scope, encoder.levels)
        instruments = Instruments(
            Regressors.of([([*spanned, *controls], terms.instruments)], (), self.scope, encoder.levels),
            {name: i for i, names in enumerate(exogenous.names[m:]) for name in names},
        )
        return Design(blocks, groups, tuple(dict.fromkeys(notes)), droppable, slopes, regressors, instruments)

    def _mixed_roles(self) -> Iterator[str]:
        """Notes on terms that are taken as exogenous, yet are made from all that an endogenous one is."""

        def reads(term: Term) -> frozenset[tuple[str, int]]:
            return frozenset().union(*(self.factors[factor.expr].reads for factor in variables(term)))

        terms = self.terms
        exogenous = [(term, reads(term)) for term in (*terms.controls, *terms.instruments)]
        for source in (*terms.y, *terms.endog):
            inner = reads(source)
            if inside := [label(term) for term, outer in exogenous if inner and inner <= outer]:
                role = "dependent variable" if source in terms.y else "endogenous regressor"
                yield (
                    f"The {role} {label(source)!r} is also inside {quoted(inside)}, which the model takes as "
                    "exogenous. A term that is not belongs among the endogenous regressors, with instruments "
                    "of its own."
                )
