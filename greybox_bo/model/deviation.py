"""A quantity's deviation from the errors of all laws and constants together, as a smooth map."""

import numpy as np

from greybox_bo.estimation.estimate import Estimate
from greybox_bo.estimation.experiments import functions_of
from greybox_bo.nlp.maps import Jet, WideMap
from greybox_bo.problem.whitebox.equations import WhiteBox

STD_FLOOR = 1e-20  # keeps the root smooth where nothing that is learned matters
SITES_AT_ONCE = 2000  # of all points; this bounds the memory of their features


class Deviation(WideMap):
    """sqrt(J' Sigma J), where J holds the quantity's derivative for each latent value.

    Sigma is the covariance between all sites, Phi R R' Phi'. It is never formed: with
    g = Phi' J, the gradient by the weights, the deviation is |R' g|.

    The inputs are each law's own at each site, then J for each function's sites, and then J for
    the constants.
    """

    estimate: Estimate

    def __init__(self, white: WhiteBox) -> None:
        self._inputs, self._slopes, first = [], [], 0  # places among the inputs, by function
        for law, functions in zip(white.laws, functions_of(white), strict=True):
            places = first + np.arange(law.inputs.size).reshape(law.inputs.shape)
            self._inputs += [places] * len(functions)
            first += places.size
        for places in self._inputs:
            self._slopes.append(first + np.arange(len(places)))
            first += len(places)
        self._constants = first + np.arange(len(white.constants))
        self._sites = max(map(len, self._inputs), default=1)

    def __call__(self, points: np.ndarray, order: int, needed: int = 1) -> Jet:
        count = max(SITES_AT_ONCE // self._sites, 1)
        parts = np.split(points, range(count, len(points), count))
        whitened = np.vstack([self._gradient(part) for part in parts]) @ self.estimate.root
        std = np.sqrt((whitened**2).sum(axis=1, keepdims=True) + STD_FLOOR**2)
        if not order:
            return Jet(std)
        jacobian = np.zeros(points.shape)
        for point, row, weights in zip(points, jacobian, self._worst(whitened / std), strict=True):
            row[self._constants] = weights[-1]
            for f, (value, slope) in enumerate(self._along(point, weights, 1)):
                row[self._slopes[f]] = value
                row[self._inputs[f]] += point[self._slopes[f], None] * slope
        if order == 1:
            return Jet(std, jacobian[:, None])
        hessians = [self.curvature(point, np.eye(len(point))) for point in points]
        return Jet(std, jacobian[:, None], np.array(hessians)[:, None])

    def curvature(self, point: np.ndarray, motion: np.ndarray) -> np.ndarray:
        root, functions = self.estimate.root, self.estimate.weights.prior.functions
        whitened = self._gradient(point[None]) @ root
        std = np.sqrt((whitened**2).sum() + STD_FLOOR**2)
        found, changes = np.zeros((motion.shape[1],) * 2), []
        for f, (_, slope, bend) in enumerate(self._along(point, self._worst(whitened / std)[0], 2)):
            basis, u, J = functions[f].basis, point[self._inputs[f]], point[self._slopes[f]]
            du, dJ = motion[self._inputs[f]], motion[self._slopes[f]]
            moved = basis.feature_slopes(u) * J[:, None, None]
            changes.append(basis.features(u).T @ dJ + np.tensordot(moved, du, ((0, 2), (0, 1))))
            mixed = dJ.T @ (slope[:, :, None] * du).sum(axis=1)
            found += (
                mixed + mixed.T + np.tensordot(du, J[:, None, None] * bend @ du, ((0, 1), (0, 1)))
            )
        change = root.T @ np.vstack([*changes, motion[self._constants]])
        along = whitened @ change / std
        return found + (change.T @ change - along.T @ along) / std

    def _gradient(self, points: np.ndarray) -> np.ndarray:
        """g, (N, weights)."""
        parts = []
        for f, function in enumerate(self.estimate.weights.prior.functions):
            u, J = points[:, self._inputs[f]], points[:, None, self._slopes[f]]
            features = function.basis.features(u.reshape(-1, u.shape[2]))
            parts.append((J @ features.reshape(*u.shape[:2], features.shape[1]))[:, 0])
        return np.hstack([*parts, points[:, self._constants]])

    def _worst(self, directions: np.ndarray) -> list[list[np.ndarray]]:
        """For each point, the error of one deviation that moves the quantity most, in parts."""
        columns = self.estimate.weights.prior.columns
        return [[row[own] for own in columns] for row in directions @ self.estimate.root.T]

    def _along(
        self, point: np.ndarray, weights: list[np.ndarray], order: int
    ) -> list[list[np.ndarray]]:
        """The derivatives of each function with these weights, at its sites."""
        triples = zip(self.estimate.weights.prior.functions, self._inputs, weights, strict=False)
        return [f.basis.derivatives(point[places], own, order) for f, places, own in triples]
