"""What the search, the criteria and the averaging estimators ask of any model."""

from typing import Protocol

from gmmjax.choices.method import Method
from gmmjax.engine.arrays import Array
from gmmjax.engine.covariance.law import Law
from gmmjax.engine.padding import Padding
from gmmjax.engine.records import SetFit


class Problem(Protocol):
    """A model's statistics under one method: a pytree, built once for a data set.

    ``theta`` is in the problem's own coordinates, and moments in its own scale. A linear model's controls,
    unless partialled out, are the last ``n_retained`` parameters and the last ``n_retained`` moments.

    On the host the arrays are NumPy's, and so is what every method but ``fit`` returns.
    """

    @property
    def method(self) -> Method: ...

    @property
    def nobs(self) -> Array: ...

    @property
    def bandwidth(self) -> Array:
        """The HAC bandwidth, or 1."""

    @property
    def law(self) -> Law:
        """The law of J, tabulated, and the sample size that a penalty counts."""

    @property
    def n_params(self) -> int:
        """p, without controls."""

    @property
    def n_moments(self) -> int:
        """k, without controls."""

    @property
    def n_retained(self) -> int: ...

    @property
    def iterative(self) -> bool:
        """Whether each set needs an optimiser."""

    def fit(self, masks: Array, width: int, unroll: bool = False) -> SetFit:
        """Fit the sets in ``masks`` (k, N), none of which has more than ``width`` moments.

        ``unroll`` allows a faster kernel that takes longer to compile.
        """

    @property
    def padded(self) -> tuple["Problem", Padding]:
        """On the host: the problem with a round number of moments, where spares change no fit."""

    def second_try(self) -> "Problem | None":
        """The same problem with a slower optimiser added for the sets that fail, if there is one."""

    def bytes_per_set(self, width: int) -> int:
        """The working memory of one set in ``fit``."""

    def linearize(self, theta: Array) -> tuple[Array, Array]:
        """The mean moments g (k + n_retained,) and their Jacobian G."""

    def violation_effects(self) -> Array:
        """How g at the truth moves with each candidate's violation in the user's units: (k + n_retained, k).

        A violation is a direct effect on y in a linear model, and otherwise the mean of the moment.
        """

    def covariance(self, theta: Array, center: bool | None = None) -> Array:
        """S at theta; ``center`` overrides the method's centring."""

    def first_covariance(self) -> Array:
        """The inverse of the method's first-step weight."""

    def minimize(self, covariance: Array, mask: Array, start: Array | None = None) -> tuple[Array, Array]:
        """The theta that minimises g' covariance^-1 g on ``mask`` (k + n_retained,), and its status."""

    def coefficients(self, theta: Array) -> Array:
        """Theta in the user's units and in the order of the model's ``param_names``."""

    def coefficient_slopes(self) -> Array:
        """The derivative of ``coefficients``, which is constant."""
