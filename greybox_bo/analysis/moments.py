"""The means and deviations that a study shows, each as its method would work them out."""

from functools import partial
from typing import NamedTuple

import numpy as np

from greybox_bo.acquisition.mcbo import MCBO
from greybox_bo.acquisition.method import Method
from greybox_bo.model.fit import OBJECTIVE
from greybox_bo.model.hybrid import HybridModel
from greybox_bo.model.replication import normal_draws

AT_ONCE = 1000  # points; a prediction holds every state of each


class Moments(NamedTuple):
    """(N, each objective in the user's sense, and then each result of a run)."""

    mean: np.ndarray
    std: np.ndarray


def moments(model: HybridModel, method: Method, points: np.ndarray, seed: int) -> Moments:
    """By the study's method; by BOIS's for what that method does not model."""
    problem, white = model.problem, model.problem.white
    if isinstance(method, MCBO) and not (problem.recourse or model.laws):
        draws = normal_draws(method.samples, len(white.y), seed)
        solved = np.ma.masked_invalid(model.sample(points, draws))
        mean, std = solved.mean(axis=1).filled(np.nan), solved.std(1, ddof=1).filled(np.nan)
    else:
        mean, std = linearised(model, points)[0]
    if count := len(problem.goals):  # as the choice of a gap in the front sees them
        at = model.predict(points)
        mean[:, :count], std[:, :count] = at.objectives, at.stds[:, :count]
    elif not (model.options.is_composite or problem.recourse) and model.learned:
        features = white.encoded(white.x, points)
        cost, std[:, 0] = model.learned[OBJECTIVE].predict(features, return_std=True)
        mean[:, 0] = white.sign * cost
    return Moments(mean, std)


def linearised(model: HybridModel, points: np.ndarray) -> tuple[Moments, np.ndarray]:
    """BOIS's moments, and each GP's term of the first objective's variance (N, intermediates).

    Laws and constants have one further term together.

    Slacks follow the intermediates. So with them the objective's slopes are differences: between
    its best values with each GP one deviation up, and one down.
    """
    found, terms = at_means(model, points)
    if not model.problem.recourse:
        return found, terms
    axes = np.eye(terms.shape[1])
    solve = partial(model.problem.solve_at, earlier=model.history.solutions)
    for i in np.flatnonzero(np.isfinite(found.mean[:, 1:]).all(axis=1)):
        point, centre = points[i], solve(points[i], found.mean[i, 1:])
        moved = [
            solve(point, y).objective if np.isfinite(y).all() else np.nan
            for y in model.sample(point[None], np.vstack([axes, -axes]))[0, :, 1:]
        ]
        changes = np.reshape(moved, (2, -1)) - centre.objective
        changes = np.where(np.isnan(changes), changes[::-1], changes)  # one side may be unsolved
        terms[i] = np.mean(changes**2, axis=0)
        found.mean[i, 0] = model.problem.outcome(centre)[0]
    found.std[:, 0] = np.where(np.isnan(found.mean[:, 0]), np.nan, terms.sum(axis=1) ** 0.5)
    return found, terms


def at_means(model: HybridModel, points: np.ndarray) -> tuple[Moments, np.ndarray]:
    """As `linearised`, but with any slacks left at their values in `points`."""
    white, nested, parts = model.problem.white, model.options.parent_uncertainty, []
    y = np.append(white.y, white.read)
    for part in np.split(points, range(AT_ONCE, len(points), AT_ONCE)):
        at = model.predict(part, y.tolist(), limits=False, nested=nested)
        stds = np.hstack([at.stds[:, : at.objectives.shape[1]], at.stds[:, -len(y) :]])
        parts.append((np.hstack([at.objectives, at.values[:, y]]), stds, at.effects[:, 0] ** 2))
    mean, std, terms = map(np.vstack, zip(*parts, strict=True))
    return Moments(mean, std), terms
