"""From a panel's formula, instruments and long frame to its variables."""

import re
from collections.abc import Iterable, Mapping
from itertools import chain
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from formulaic.parser.types import Term

from gmmjax.engine.arrays import Array, is_traced
from gmmjax.engine.covariance.layout import Layout
from gmmjax.errors import InputError, Option, Spelled, quoted
from gmmjax.models.formula.encoding import Encoder, columns_of, factors_of
from gmmjax.models.formula.factors import Scope
from gmmjax.models.formula.terms import INTERCEPT, label, parse_plain, parse_sum
from gmmjax.models.inputs.columns import (
    NamedColumns,
    as_frame,
    column,
    complete_rows,
    require_distinct,
    require_finite,
)
from gmmjax.models.panel.grid import Grid, Variables
from gmmjax.models.panel.specification import TIMINGS, Specification, without_lag


class Reading(NamedTuple):
    variables: Variables
    #: In a study, the traced variables. Random numbers stand in for them in ``variables``.
    traced: Variables | None
    layout: Layout
    notes: tuple[str, ...]


class PanelFormula:
    """A formula on a long frame, whose lags go by the calendar."""

    def __init__(self, text: str, data: object, unit: str, time: str, context: Mapping[str, object]) -> None:
        for role, name in (("unit", unit), ("time", time)):
            if not isinstance(name, str):
                raise InputError(
                    Option(role, bare=True), f" must be a column's name, not {type(name).__name__}."
                )
        self.traced: dict[str, Array] = {}
        if isinstance(data, Mapping) and is_traced(dict(data)):
            self.traced = {name: values for name, values in data.items() if is_traced(values)}
            if unit in self.traced or time in self.traced:
                raise InputError("unit and time fix array shapes, so build them with NumPy, not jax.numpy.")
            rng = np.random.default_rng(0)
            data = {**data, **{name: rng.normal(size=values.shape) for name, values in self.traced.items()}}
        self.frame = as_frame(data)
        if not len(self.frame):
            raise InputError("The data have no rows.")
        self.unit, self.time = column(self.frame, unit), column(self.frame, time)
        self.scope = Scope(self.frame, context, unit=self.unit, time=self.time)
        self.y, right, self.notes = parse_plain(text, self.scope)
        self.intercept, self.regressors = INTERCEPT in right, [term for term in right if term != INTERCEPT]
        if len(self.y) != 1 or not self.regressors or self.y[0] in self.regressors:
            raise InputError(
                "A panel's formula needs a dependent variable and regressors, as in 'y ~ lag(y, 1) + x'."
            )
        self.dependent = label(self.y[0])

    def read(self, specification: Specification, clusters: str | None) -> Reading:
        if not isinstance(clusters, str | None):
            raise InputError("A dynamic panel is clustered in one way: clusters must be one column's name.")
        iv = {entry.term: self._terms(entry.term) for entry in specification.iv}
        self._refuse_recent_y(specification)
        self._require_instruments(specification, iv)
        factors = factors_of([*self.y, *self.regressors, *chain(*iv.values())], self.scope)
        periods = self.scope.calendar.periods
        unplaced = (f"{self.unit.name} or {self.time.name}", periods < 0)
        keep = ~np.any([unplaced[1], *(factor.missing for factor in factors.values())], axis=0)
        # Rows that only lack a lag are no news.
        current = [
            (name, factor.missing)
            for name, factor in factors.items()
            if not any(lag for _, lag in factor.reads)
        ]
        _, dropped = complete_rows([unplaced, *current], len(keep))
        grid, encoder = Grid.of(self.unit, periods, keep, specification), Encoder(factors, keep)

        def encoded(terms: list[Term], spanned: bool = True) -> list[tuple[str, np.ndarray]]:
            """The fixed effects span the intercept, so a categorical term leaves out a level."""
            block = encoder(terms, after=[INTERCEPT] * spanned).of_terms()
            everywhere = np.full((len(block.names), len(keep)), np.nan)
            everywhere[:, keep] = block.values.T
            return list(zip(block.names, everywhere, strict=True))

        y, spanned = encoded(self.y), self.intercept or not specification.system
        if len(y) != 1 or any(factor.categorical for factor in factors_of(self.y, self.scope).values()):
            raise InputError(f"The dependent variable {self.dependent!r} must be one column of numbers.")
        w = encoded(self.regressors, spanned) + y
        iv_columns = [(key, pair) for key, terms in iv.items() for pair in encoded(terms, spanned)]
        require_distinct(name for _, (name, _) in iv_columns)
        gmm = [self._gmm_column(entry.variable) for entry in specification.gmm]
        parts = (w, [pair for _, pair in iv_columns], gmm)
        tables = [np.array([values for _, values in part]).reshape(-1, len(keep)) for part in parts]
        for table, part in zip(tables, parts, strict=True):
            require_finite(NamedColumns(table.T, tuple(name for name, _ in part)), self.frame.index)
        observed = (grid.rows >= 0) & ~np.isnan(tables[2])[:, grid.rows]

        def on_grid(w_table: Array, iv_table: Array, gmm_table: Array) -> Variables:
            return Variables(
                w=grid.spread(w_table, grid.complete),
                iv=grid.spread(iv_table, grid.complete),
                complete=grid.complete,
                gmm=grid.spread(gmm_table, observed),
                observed=observed,
                names=tuple(name for name, _ in w),
                iv_names=tuple((key, name) for key, (name, _) in iv_columns),
                intercept=self.intercept,
                time=str(self.time.name),
                periods=grid.labels(self.time),
                units=self.unit.to_numpy()[grid.rows.max(0)],
            )

        traced = on_grid(*(self._traced_table(part) for part in parts)) if self.traced else None
        layout = grid.layout(None if clusters is None else column(self.frame, clusters))
        read_as = (note for factor in factors.values() for note in factor.notes)
        notes = tuple(dict.fromkeys((*self.notes, *read_as, *dropped, *self._gaps(), *grid.notes)))
        return Reading(on_grid(*tables), traced, layout, notes)

    def _gaps(self) -> tuple[str, ...]:
        """Periods that no unit has often mean that time is miscoded, as 199912 before 200001."""
        calendar = self.scope.calendar
        periods = np.unique(calendar.periods[calendar.periods >= 0])
        span, filled = int(periods[-1]) + 1, len(periods)
        note = (
            f"Time has gaps: {span - filled:,} of {span:,} periods of {calendar.step} have no row. Lags "
            "count them. If they are not real, number the periods 1, 2, 3 and so on."
        )
        return (note,) * (span > filled)

    def _terms(self, text: str) -> list[Term]:
        return [term for term in parse_sum(text, self.scope) if term != INTERCEPT]

    def _columns_in(self, terms: Iterable[Term]) -> frozenset[str]:
        return frozenset(
            name for factor in factors_of(terms, self.scope).values() for name, _ in factor.reads
        )

    def _gmm_column(self, variable: str) -> tuple[str, np.ndarray]:
        block, _ = columns_of(variable, self.scope)
        if len(block.names) != 1:
            raise InputError(f"The GMM-style variable {variable!r} must be one column of numbers.")
        return variable, np.asarray(block.values)[:, 0]

    def _refuse_recent_y(self, specification: Specification) -> None:
        used = [(entry.variable, entry.first) for entry in specification.gmm]
        used += [(entry.term, 0) for entry in specification.iv if entry.equations not in (None, "levels")]
        for text, first in used:
            for variable, lag in (without_lag(label(term)) for term in self._terms(text)):
                if variable == self.dependent and first + lag < TIMINGS["endogenous"]:
                    raise InputError(
                        f"The dependent variable at lag {first + lag} holds the transformed error itself, so "
                        f"it is no instrument. Use {variable!r} from lag {TIMINGS['endogenous']} on."
                    )

    def _require_instruments(self, specification: Specification, iv: Mapping[str, list[Term]]) -> None:
        """A regressor needs instruments from its own variable, or else an outside variable for itself."""
        gmm = [self._terms(entry.variable) for entry in specification.gmm]
        instruments = {self._columns_in(terms) for terms in (*gmm, *iv.values())}
        in_model = self._columns_in([*self.y, *self.regressors])
        outside = [columns for columns in instruments if not columns & in_model]
        covered = frozenset().union(*instruments)
        bare = [term for term in self.regressors if not self._columns_in([term]) & covered]
        if len({self._columns_in([term]) for term in bare}) > len(outside):
            first = label(bare[0])
            variable = without_lag(first)[0]
            lacking = f"No instrument is given for {quoted(map(label, bare))}. "
            if variable == self.dependent:
                raise InputError(
                    lacking + "The dependent variable's earlier values serve: add ",
                    Spelled(f"{variable!r}: (2, None) to gmm", f"--gmm {variable}=2:"),
                    ".",
                )
            raise InputError(
                lacking + f"If {first!r} is endogenous or predetermined, add ",
                Spelled(
                    f"{variable!r}: (2, None) or (1, None) to gmm",
                    f"--gmm {variable}=2: or --gmm {variable}=1:",
                ),
                "; if it is strictly exogenous, add ",
                Spelled(f"{first!r} to iv", f"--iv {first!r}"),
                ". To rely on the other instruments alone, pass ",
                Spelled(f"iv={{{first!r}: None}}", f"--iv {first + '=none'!r}"),
                ".",
            )

    def _traced_table(self, columns: Iterable[tuple[str, Array]]) -> Array:
        """The columns again, with the traced ones in place of their stand-ins."""
        table = [jnp.zeros((0, len(self.frame)))]
        for name, values in columns:
            variable, lag = without_lag(name)
            if variable in self.traced:
                values = self.traced[variable][self.scope.calendar.earlier(lag)]
            elif any(re.search(rf"(?<!\w){re.escape(other)}(?!\w)", name) for other in self.traced):
                raise InputError(
                    "Inside a study a panel's terms are columns and their lags. "
                    f"Give {name!r} a column of its own."
                )
            table.append(jnp.asarray(values, float)[None])
        return jnp.concatenate(table)
