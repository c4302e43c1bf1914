"""A smooth map between a box and the unit box: linear, logarithmic, or a blend of the two."""

import numpy as np
from scipy.special import wrightomega


class Warp:
    """u = a d + b log(1 + d / pivot), with d = x - lower and pivot = lower + shift.

    For each coordinate, `log_share` is the part of the unit interval that the logarithm supplies.
    Where it is not zero, the pivot must be positive. Beyond the box the map goes on straight.
    Points are arrays (..., coordinates).
    """

    def __init__(
        self,
        lower: np.ndarray,
        upper: np.ndarray,
        log_share: np.ndarray | float = 0.0,
        shift: np.ndarray | float = 0.0,
    ) -> None:
        self.lower, self.upper = lower, upper
        self.width = np.where(upper > lower, upper - lower, 1.0)
        self.log_share = share = np.where(upper > lower, log_share, 0.0)
        self.shift = shift + np.zeros(len(lower))
        self._curved = share > 0
        self.is_linear = not self._curved.any()
        self._pivot = np.where(self._curved, lower + shift, self.width)
        self._a, self._b = (1 - share) / self.width, share / np.log1p(self.width / self._pivot)
        # With r = 1 + d / pivot, a curved coordinate obeys k r + log r = k + u / b.
        self._per_b = 1 / np.where(self._curved, self._b, 1.0)
        self._blended = self._curved & (share < 1)
        self._k = np.where(self._blended, self._a * self._pivot * self._per_b, 1.0)
        self._start = self._k + np.log(self._k)

    def over(self, lower: np.ndarray, upper: np.ndarray) -> "Warp":
        """The same kind of map for a part of the box. Further coordinates are linear."""
        more = np.zeros(len(lower) - len(self.lower))
        return Warp(lower, upper, np.append(self.log_share, more), np.append(self.shift, more))

    def only(self, chosen: np.ndarray) -> "Warp":
        """The map of these coordinates."""
        parts = self.lower, self.upper, self.log_share, self.shift
        return Warp(*(part[chosen] for part in parts))

    def to_unit(self, points: np.ndarray) -> np.ndarray:
        d = points - self.lower
        if self.is_linear:
            return d / self.width
        inside = self._inside(points)
        logarithm = np.log1p(inside / self._pivot) + (d - inside) / (self._pivot + inside)
        return self._a * d + self._b * logarithm

    def from_unit(self, unit: np.ndarray) -> np.ndarray:
        """The inverse of `to_unit` within the box. What lies beyond it lands on a bound exactly."""
        unit = np.minimum(np.maximum(unit, 0.0), 1.0)
        d = unit * self.width
        if not self.is_linear:
            t = unit * self._per_b
            blend = wrightomega(self._start + t) / self._k - 1
            growth = np.expm1(t, out=blend, where=~self._blended)
            d = np.where(self._curved, self._pivot * growth, d)
        points = np.minimum(self.lower + np.maximum(d, 0.0) * (unit > 0), self.upper)
        return np.where(unit == 1, self.upper, points)

    def slope(self, points: np.ndarray) -> np.ndarray:
        """dx/du: the width that the whole range would have at the scale of these points."""
        return 1 / (self._a + self._b / (self._pivot + self._inside(points)))

    def bend(self, points: np.ndarray) -> np.ndarray:
        """The second derivative of x with respect to u, over the first."""
        return self._b * (self.slope(points) / (self._pivot + self._inside(points))) ** 2

    def _inside(self, points: np.ndarray) -> np.ndarray:
        return np.minimum(np.maximum(points - self.lower, 0.0), self.width)
