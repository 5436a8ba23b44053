"""A ready Monte Carlo design: a dynamic panel with normal shocks."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax.choices.validation import whole_number
from gmmjax.engine.arrays import Array, Numeric, is_traced
from gmmjax.errors import InputError, unknown_name
from gmmjax.models.panel.model import DynamicPanel

#: The regressor's own persistence, and its loading on the unit's effect.
_X_PERSISTENCE, _X_LOADING = 0.5, 0.25
_NUMBERS = ("persistence", "start", "effect_sd", "beta", "feedback", "endogeneity")


@dataclass(frozen=True, eq=False)
class GaussianPanel:
    """``y = persistence * lag(y, 1) + beta * x + effect + error``, with standard normal errors.

    Pass it to :func:`simulate` as ``draw``, where a grid may vary any of its parameters; or call it with a
    key. It returns a :class:`DynamicPanel`, whose coefficients are a study's ``truth`` by default.

    Parameters
    ----------
    n, periods
        The numbers of units and of periods.
    persistence
        The coefficient of ``lag(y, 1)``, between -1 and 1.
    start
        The mean of a unit's first y, as a share of its long-run mean. At 1 the start is stationary and the
        level moments hold. At any other value they fail, and those of the transformed equation still hold.
    effect_sd
        The standard deviation of the units' effects.
    beta
        The coefficient of x; ``None`` leaves x out. ``x = lag(x, 1) / 2 + effect / 4 + feedback * lag(error,
        1) + endogeneity * error + shock``, with a standard normal shock and a stationary mean.
    feedback, endogeneity
        With both at 0, x is strictly exogenous. With ``feedback`` alone it is predetermined.
    options
        Further arguments of :class:`DynamicPanel`. By default it is system GMM with all the lags of y from
        the second and of x from the present, so that a selection has every assumption to weigh.
    """

    n: int
    periods: int
    _: KW_ONLY
    persistence: Numeric = 0.5
    start: Numeric = 1.0
    effect_sd: Numeric = 1.0
    beta: Numeric | None = None
    feedback: Numeric = 0.0
    endogeneity: Numeric = 0.0
    options: Mapping[str, object] = field(default_factory=dict)

    def __post_init__(self) -> None:
        whole_number("n", self.n, least=2)
        whole_number("periods", self.periods, least=3)
        for name in _NUMBERS:
            value = getattr(self, name)
            if is_traced(value) or (name == "beta" and value is None):
                continue
            if np.ndim(value) or np.asarray(value).dtype.kind not in "iuf" or not np.isfinite(value):
                raise InputError(f"{name} must be one finite number, not {value!r}.")
        if not is_traced(self.persistence) and abs(float(self.persistence)) >= 1:
            raise InputError(f"persistence must lie between -1 and 1, not {self.persistence!r}.")

    def __call__(self, key: Array, **changes: object) -> DynamicPanel:
        """Draw one panel, with any of the parameters changed."""
        design = self._with(changes)
        with_x = design.beta is not None
        periods, units = np.indices((design.periods, design.n)).reshape(2, -1)
        data = {"unit": units, "time": periods + 1, **design._variables(key)}
        gmm = {"y": "endogenous", **({"x": "exogenous"} if with_x else {})}
        options: dict[str, Any] = {"gmm": gmm, "system": True, **design.options}
        return DynamicPanel("y ~ lag(y, 1)" + " + x" * with_x, data, unit="unit", time="time", **options)

    def _with(self, changes: Mapping[str, Any]) -> Self:
        known = [field.name for field in fields(self)]
        for name in changes.keys() - set(known):
            raise unknown_name("parameter of GaussianPanel", name, known)
        return replace(self, **changes)

    def _checked(self, point: dict[str, Any]) -> dict[str, Any]:
        self._with(point)
        return point

    def _variables(self, key: Array) -> dict[str, Array]:
        effect_key, error_key, shock_key = jax.random.split(key, 3)
        rho, shape = self.persistence, (self.periods, self.n)
        effect = self.effect_sd * jax.random.normal(effect_key, (self.n,))
        errors = jax.random.normal(error_key, shape)
        variables, mean = {}, effect
        if self.beta is not None:
            earlier = jnp.pad(errors[:-1], ((1, 0), (0, 0)))
            shocks = jax.random.normal(shock_key, shape) + self.feedback * earlier + self.endogeneity * errors
            swings, x_mean = (
                _autoregression(_X_PERSISTENCE, shocks),
                _X_LOADING * effect / (1 - _X_PERSISTENCE),
            )
            variables["x"] = (x_mean + swings).ravel()
            errors, mean = errors + self.beta * swings, mean + self.beta * x_mean
        # The first period's distance from the long-run mean dies out at the rate rho.
        decay = jnp.cumprod(jnp.append(1.0, jnp.full(self.periods - 1, rho)))[:, None]
        y = mean / (1 - rho) * (1 + (self.start - 1) * decay) + _autoregression(rho, errors)
        return {"y": y.ravel(), **variables}

    def _truth(self) -> Callable[..., dict[str, Numeric]]:
        return lambda persistence=self.persistence, beta=self.beta: {
            "lag(y, 1)": persistence,
            **({} if beta is None else {"x": beta}),
        }


def _autoregression(rho: Numeric, shocks: Array) -> Array:
    """An AR(1) for each unit, whose first value has the long-run variance."""

    def step(before: Array, shock: Array) -> tuple[Array, Array]:
        now = rho * before + shock
        return now, now

    first = shocks[0] / jnp.sqrt(1 - rho**2)
    return jnp.concatenate([first[None], jax.lax.scan(step, first, shocks[1:])[1]])
