"""A fit's diagnostics: the strength of its instruments and the validity of its moments."""

from collections.abc import Iterable
from functools import cached_property

from gmmjax.choices.validation import name_tuple
from gmmjax.errors import InputError, quoted, unknown_name
from gmmjax.inference.diagnostics import exogeneity, strength
from gmmjax.inference.diagnostics.effective_f import effective_f
from gmmjax.inference.diagnostics.reduced_form import ReducedForm
from gmmjax.inference.diagnostics.strength import StrengthTest
from gmmjax.inference.hypothesis import HypothesisTest
from gmmjax.models.linear.model import LinearIV
from gmmjax.report.fit.coefficients import Coefficients
from gmmjax.report.fit.first_stage import FirstStage


class Diagnostics(Coefficients):
    """Part of ``Fit``. A statistic uses the fit's rows, moments and covariance unless it says otherwise."""

    @property
    def first_stage(self) -> FirstStage:
        """The regressions of the endogenous regressors on the instruments, with their F and partial R2."""
        return FirstStage._of(self._linear("first_stage"), self._cov_label)

    @property
    def cragg_donald(self) -> HypothesisTest:
        """Cragg and Donald's Wald test of under-identification. It always assumes homoskedastic errors."""
        return strength.cragg_donald(self._linear("cragg_donald"))

    @property
    def cragg_donald_f(self) -> StrengthTest:
        """The Cragg-Donald F with Stock and Yogo's critical values. It always assumes homoskedasticity."""
        return strength.cragg_donald_f(self._linear("cragg_donald_f"))

    @property
    def kleibergen_paap(self) -> HypothesisTest:
        """Kleibergen and Paap's rk LM test of under-identification; Anderson's when homoskedastic."""
        return strength.kleibergen_paap(self._linear("kleibergen_paap"))

    @cached_property
    def kleibergen_paap_f(self) -> StrengthTest:
        """The rk Wald F: the first-stage F for one regressor, and the Cragg-Donald F when homoskedastic."""
        return strength.kleibergen_paap_f(self._linear("kleibergen_paap_f"))

    @cached_property
    def effective_f(self) -> StrengthTest:
        """Montiel Olea and Pflueger's effective F with its critical values, for one endogenous regressor."""
        return effective_f(self._linear("effective_f"))

    def c_stat(self, variables: str | Iterable[str] | None = None) -> HypothesisTest:
        """The C test: two-step J with some moments, less J without them, under the larger set's S.

        Parameters
        ----------
        variables
            Instruments or moments of this fit, to test their validity given the others; or endogenous
            regressors, to test their exogeneity. By default, all of a linear model's endogenous regressors.
        """
        names, linear = self._model._names, isinstance(self._model, LinearIV)
        endogenous, used = names.params if linear else (), names.of_mask(self._mask)
        given = endogenous if variables is None else name_tuple(variables)
        if not given:
            raise InputError(f"Name the moments to test, as in c_stat({used[-1]!r}).")
        known = (*endogenous, *names.moments, *(name for _, name, _ in names.groups))
        tested: set[str] = set()
        for name in (name for name in given if name not in endogenous):
            if name not in known and name not in names.controls:
                raise unknown_name("variable", name, (*endogenous, *used))
            if not (members := {names.moments[i] for i in names.positions([name])} & set(used)):
                raise InputError(
                    f"This fit does not use {name!r}; it uses {quoted(used)}. Fit with it first."
                )
            tested |= members
        moments = tuple(name for name in used if name in tested)
        if linear:
            return exogeneity.linear_c_test(self._form, moments, tuple(x for x in endogenous if x in given))
        return exogeneity.nonlinear_c_test(
            self._model, self._mask, self._method, self._estimates.params, moments
        )

    def durbin(self) -> HypothesisTest:
        """Durbin's test that the regressors are exogenous; Wooldridge's score test unless homoskedastic."""
        return exogeneity.durbin(self._linear("durbin"))

    def wu_hausman(self) -> HypothesisTest:
        """The Wu-Hausman F test of the regressors' exogeneity: OLS with the first stage's residuals added."""
        return exogeneity.wu_hausman(self._linear("wu_hausman"))

    @cached_property
    def _form(self) -> ReducedForm:
        assert isinstance(self._model, LinearIV), "only a linear model has a reduced form"
        return ReducedForm.of(self._model, self._mask, self._method)

    def _linear(self, name: str) -> ReducedForm:
        if not isinstance(self._model, LinearIV):
            raise InputError(
                f"{name} is for linear models only. A nonlinear fit has j_stat, c_stat, stock_wright_test "
                "and stock_wright_set."
            )
        return self._form
