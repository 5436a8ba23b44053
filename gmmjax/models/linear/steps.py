"""The steps from which each estimator is made, for the host's fit of one linear set."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gmmjax.models.linear.cue import continuously_updated
from gmmjax.models.linear.one_set import OneSet, SingularCovarianceError, Step


class WeightedStep(NamedTuple):
    step: Step
    #: The S whose inverse weighted the step; ``None`` for the first.
    s: np.ndarray | None = None


@dataclass(frozen=True)
class HostSteps:
    """The ``Backend`` of the reported fit. A step that fails raises an error that names the cause."""

    data: OneSet
    first: Step
    #: Whether the estimate needs an efficient step. If only J does, a singular S leaves J undefined.
    efficient: bool

    def two_steps(self) -> tuple[WeightedStep, WeightedStep]:
        first = WeightedStep(self.first)
        try:
            return first, WeightedStep(*self.data.efficient(self.first.theta))
        except SingularCovarianceError:
            if self.efficient:
                raise
            return first, WeightedStep(self.first._replace(distance=np.nan))

    def iterated(self, max_steps: int) -> WeightedStep:
        return WeightedStep(*self.data.efficient(self.data.iterated(self.first.theta, max_steps)))

    def continuously_updated(self) -> WeightedStep:
        data, theta = self.data, continuously_updated(self.data, self.first.theta)
        (step, s), g = data.efficient(theta), data.zw @ np.append(-theta, 1)
        distance = float(g @ np.linalg.solve(s, g)) if data.k > data.p else 0.0
        return WeightedStep(Step(theta, step.influence, distance), s)

    def reweighted(self, step: WeightedStep) -> WeightedStep:
        again, s = self.data.efficient(step.step.theta)
        return WeightedStep(step.step._replace(influence=again.influence), s)

    def efficient_variance(self, step: WeightedStep) -> np.ndarray:
        assert step.s is not None, "the first step's weight is not efficient"
        return step.step.variance(step.s)

    def sandwich(self, step: WeightedStep, center: bool | None = None) -> np.ndarray:
        return step.step.variance(self.data.covariance(step.step.theta, center))

    def feedback(self, first: WeightedStep, second: WeightedStep) -> np.ndarray:
        assert second.s is not None, "the second step is efficient"
        data, theta, k = self.data, first.step.theta, self.data.k
        # The controls' coefficients satisfy their own moments, whose multipliers are therefore 0.
        multipliers = np.linalg.solve(second.s[:k, :k], data.zw[:k] @ np.append(-second.step.theta, 1))
        # S is quadratic in theta, so a central difference is its exact slope.
        slopes = (
            (data.covariance(theta + step) - data.covariance(theta - step)) / 2 for step in np.eye(len(theta))
        )
        return -second.step.influence @ np.column_stack([slope[:, :k] @ multipliers for slope in slopes])
