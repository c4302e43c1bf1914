"""Bayesian linear regression with standard normal weights, on readings over their deviations."""

import numpy as np
from scipy.linalg import svd


class Regression:
    """targets = A w + noise. By singular values, since exact readings make A'A too stiff."""

    def __init__(self, matrix: np.ndarray) -> None:
        self.matrix = matrix
        try:
            self._left, self._values, self._right = svd(matrix, False, check_finite=False)
        except np.linalg.LinAlgError:
            self._left, self._values, self._right = svd(matrix, False, lapack_driver="gesvd")
        self._kept = 1 / (1 + self._values**2)  # of the prior's variance, along each direction

    def mean(self, targets: np.ndarray, damping: float = 0.0) -> np.ndarray:
        """Of the weights, if their prior's precision is raised by the `damping`."""
        return (targets @ self._left * self._values / (1 + damping + self._values**2)) @ self._right

    def root(self) -> np.ndarray:
        """Of the weights' covariance."""
        shrinkage = 1 - np.sqrt(self._kept)
        return np.eye(self.matrix.shape[1]) - (self._right.T * shrinkage) @ self._right

    def left_over(self, targets: np.ndarray) -> np.ndarray:
        """The targets less their fit."""
        return targets - self._left @ (targets @ self._left * (1 - self._kept))

    def freedom(self) -> np.ndarray:
        """For each reading, the share of its noise that the fit leaves in what is left over."""
        return 1 - self._left**2 @ (1 - self._kept)

    def explained(self, directions: np.ndarray) -> np.ndarray:
        """The variance that the readings remove from quantities with these gradients."""
        return (directions @ self._right.T) ** 2 @ (1 - self._kept)

    def occam(self) -> float:
        """What the weights' freedom costs, in the logarithm of the evidence."""
        return float(-np.log(self._kept).sum() / 2)

    def cost(self, targets: np.ndarray) -> float:
        """The negative logarithm of the evidence, but for the deviations and a constant."""
        left, weights = self.left_over(targets), self.mean(targets)
        return float(left @ left + weights @ weights) / 2 + self.occam()

    def cost_gradient(self, targets: np.ndarray) -> np.ndarray:
        """With respect to A."""
        spread = (self._left * self._values * self._kept) @ self._right
        return spread - np.outer(self.left_over(targets), self.mean(targets))
