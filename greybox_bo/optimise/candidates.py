"""The points that a step screens, and which points are new."""

import math

import numpy as np
from scipy.spatial import KDTree

from greybox_bo.model.evaluation import CompiledFormulation
from greybox_bo.model.hybrid import HybridModel
from greybox_bo.nlp.equations.square import SquareSystem
from greybox_bo.problem.whitebox.domain import Domain

ON_FACES = 0.25  # share of the candidates with some decisions at a bound
NEAR_BEST = 0.25  # share scattered around the best observations
NEAR_RADII = (1e-3, 0.3)  # on the unit box
FEW_SITES = 30  # of all outputs of laws; with more, the model counts as large
CENTRES = 3  # best observations to scatter candidates around
SAME_POINT, APART_FROM_FAILED, APART_FROM_PENDING = 1e-5, 1e-3, 0.02  # on the unit box
FAR = 0.75  # of the greatest distance from the points tried; the very farthest is always a corner


def for_a_step(
    model: HybridModel, compiled: CompiledFormulation, wanted: int, rng: np.random.Generator
) -> np.ndarray:
    """Decisions, followed by random values of the formula's own variables."""
    domain, incumbents = compiled.domain, model.history.incumbents(CENTRES)
    count = affordable(model, compiled.system, wanted)
    x = screening(domain, count, incumbents, rng)
    if domain.size < np.inf:
        x = x[is_new(model, x)]
    if count < min(wanted, domain.size):
        x = np.vstack([x, domain.admitted(domain.snapped(incumbents))])
    return np.hstack([x, rng.random((len(x), len(compiled.nlp.free)))])


def affordable(model: HybridModel, system: SquareSystem, count: int) -> int:
    """So many points, or fewer if the `system` has many coupled equations, or laws many sites."""
    sites = sum(law.latents.size for law in model.problem.white.laws)
    return min(system.affordable(count), math.ceil(count * FEW_SITES / max(sites, 1)))


def is_new(model: HybridModel, x: np.ndarray) -> np.ndarray:
    """Noise makes a run worth repeating, and so does a transient failure; not on a grid."""
    domain, seen = model.domain, model.observations
    replicates = model.declares_noise and domain.allows_replicates
    avoided = [(seen.failed, APART_FROM_FAILED), (seen.pending, APART_FROM_PENDING)]
    if not replicates:
        avoided.append((seen.points, SAME_POINT))
    if not domain.allows_replicates or domain.size < np.inf:
        avoided.append((seen.transient, SAME_POINT))
    new = np.ones(len(x), dtype=bool)
    for points, distance in avoided:
        if len(points):
            new &= domain.nearest(x, points)[1] > distance
    if seen.resolution.any() and not replicates:  # the user would round it to a known run
        scale = np.maximum(seen.resolution, SAME_POINT * domain.width / 2)
        new &= KDTree(model.history.points / scale).query(x / scale, p=np.inf)[0] > 1
    return new


def screening(
    domain: Domain, count: int, centres: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Admissible points: all over the box, on its faces, and near `centres`."""
    if domain.size <= count:
        points = domain.every_point()
        return points[domain.holds(points)]
    width, faces = len(domain.lower), int(ON_FACES * count)
    unit = rng.random((count, width))
    pinned = rng.random((faces, width)) < rng.random((faces, 1))
    unit[:faces] = np.where(pinned, np.round(unit[:faces]), unit[:faces])
    points = domain.from_unit(unit)
    if len(centres):
        near = int(NEAR_BEST * count)
        points[count - near :] = around(domain, centres, near, rng)
    return domain.admitted(points)


def around(domain: Domain, centres: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    radii = np.exp(np.interp(rng.random((count, 1)), (0, 1), np.log(NEAR_RADII)))
    moves = radii * rng.standard_normal((count, len(domain.lower)))
    return domain.moved(centres[np.arange(count) % len(centres)], moves)
