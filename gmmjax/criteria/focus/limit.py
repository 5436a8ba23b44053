"""The limit of every set's estimator when the suspect moments are off by tau / sqrt(n).

With N ~ Normal((0, tau), Omega) for sqrt(n) times the mean moments at the truth, a set's error in a target is
a'N / sqrt(n), its J is N'QN, and the estimate of tau is Psi N. See DiTraglia (2014), Section 3.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from gmmjax.choices.estimators import LIML, OneStep, TwoSLS
from gmmjax.engine.algebra import linalg
from gmmjax.engine.arrays import Array, each_row, namespace
from gmmjax.engine.problem import Problem
from gmmjax.engine.records import Status
from gmmjax.engine.subsets.space import Positions, mask_of
from gmmjax.errors import InputError, counted, quoted
from gmmjax.models.base import Names


class LocalLimit(NamedTuple):
    """Estimates of the limit's constants, over K moments (kept controls included) and P parameters."""

    #: The estimate on the valid moments, and the Jacobian G (K, P) there.
    theta: Array
    jacobian: Array
    omega: Array
    #: The inverse of the estimator's weight.
    weighting: Array
    #: Psi (K, K) and the estimate of tau (K,). The rows of the valid moments are 0.
    psi: Array
    tau: Array
    #: The variance (P, P) of the valid estimator, from its own residuals.
    valid_variance: Array
    #: How the fit on the valid moments ended, and the one on all of them at which ``omega`` is taken.
    valid_status: Array
    full_status: Array

    @classmethod
    def of(cls, problem: Problem, valid: Positions, omega_at_valid: bool = False) -> "LocalLimit":
        k, efficient = problem.n_moments, not isinstance(problem.method.estimator, TwoSLS | OneStep | LIML)
        trusted = np.append(mask_of(valid, k), np.ones(problem.n_retained, bool))
        xp = namespace(problem)
        first, both = xp.asarray(problem.first_covariance()), np.stack([trusted, np.ones_like(trusted)])
        thetas, statuses = each_row(lambda mask: problem.minimize(first, mask), xp.asarray(both))
        theta, valid_status = thetas[0], statuses[0]
        own = problem.covariance(theta)
        omega = own if omega_at_valid else problem.covariance(thetas[1])
        if efficient:
            theta, status = problem.minimize(own, trusted, theta)
            valid_status = xp.where(valid_status == Status.OK, status, valid_status)
        moments, jacobian = problem.linearize(theta)

        weighting, column = omega if efficient else first, xp.asarray(trusted)[:, None]
        own_influence = influence_of(own if efficient else first, jacobian, column)[..., 0]
        influence = influence_of(weighting, jacobian, column)[..., 0] if efficient else own_influence
        return cls(
            theta=theta,
            jacobian=jacobian,
            omega=omega,
            weighting=weighting,
            psi=xp.where(column, 0, xp.eye(len(trusted), dtype=omega.dtype) + jacobian @ influence.T),
            tau=xp.where(trusted, 0, xp.sqrt(problem.nobs) * moments),
            valid_variance=own_influence.T @ own @ own_influence,
            valid_status=valid_status,
            full_status=statuses[1],
        )

    @property
    def usable(self) -> Array:
        # Collinear suspects spoil only the sets that hold them all, provided that the estimate exists.
        full = (self.full_status == Status.OK) | (self.full_status == Status.SINGULAR)
        return (self.valid_status == Status.OK) & full

    @property
    def tau_variance(self) -> Array:
        return self.psi @ self.omega @ self.psi.T

    def loadings(self, masks: Array, gradients: Array) -> Array:
        """a (K, T, N) for ``masks`` (k, N) and the targets' ``gradients`` (P, T); NaN if singular."""
        influence = influence_of(self.weighting, self.jacobian, self._with_controls(masks))
        return linalg.inner(influence.swapaxes(0, 1), gradients[..., None])

    def j_forms(self, masks: Array) -> Array:
        """Q (K, K, N)."""
        identity = jnp.eye(len(self.omega), dtype=self.omega.dtype)[..., None]
        inverse = linalg.solve(self.omega[..., None], identity, self._with_controls(masks)).x
        weighted = linalg.inner(self.jacobian[..., None], inverse)
        information = linalg.inner(weighted.swapaxes(0, 1), self.jacobian[..., None])
        return inverse - linalg.inner(weighted, linalg.solve(information, weighted, floor=0.0).x)

    def _with_controls(self, masks: Array) -> Array:
        return namespace(self, masks).pad(
            masks, ((0, len(self.omega) - len(masks)), (0, 0)), constant_values=True
        )


def influence_of(weighting: Array, jacobian: Array, masks: Array) -> Array:
    """-W G (G'W G)^-1 (K, P, N), which is 0 in the rows that a set leaves out."""
    weighted, regular, _ = linalg.solve(weighting[..., None], jacobian[..., None], masks)
    information = linalg.inner(jacobian[..., None], weighted)
    floor = float(jnp.finfo(information.dtype).eps) ** 0.9 * linalg.diagonal(information)
    solved, identified, _ = linalg.solve(information, weighted.swapaxes(0, 1), floor=floor)
    return namespace(solved).where(regular & identified, -solved.swapaxes(0, 1), np.nan)


def require_enough_valid(who: str, valid: Positions, names: Names, remedy: str) -> None:
    if len(valid) < len(names.params):
        listed = f" ({quoted(names.moments[i] for i in valid)})" if valid else ""
        raise InputError(
            f"{who} measures bias against the valid moments, so they alone must identify the model. It has "
            f"{counted(len(names.params), 'parameter')} besides any controls, but "
            f"{counted(len(valid), 'valid moment')}{listed}. ",
            remedy,
        )
