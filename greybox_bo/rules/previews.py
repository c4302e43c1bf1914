"""A cheap simulator beside a dear one.

A *preview* is a cheaper black box whose outputs serve only as the priors of another. It is learned
first, and it is run at a point before the dear one is.
"""

from collections.abc import Iterable
from dataclasses import replace
from itertools import compress

import numpy as np

from greybox_bo.model.hybrid import HybridModel
from greybox_bo.nlp.equations.structure import needed_for
from greybox_bo.optimise.solver import Solver
from greybox_bo.problem.whitebox.equations import WhiteBox
from greybox_bo.problem.whitebox.scope import CompiledBlackBox
from greybox_bo.rules.initial_design import FEWEST_OBSERVED, design_size

PREVIEW_DESIGN = 3  # times the usual first design, for at most a third of a dear one's cost
PREVIEW_COST = 0.5  # of a dear run: the most that previews may cost before the next one
PREVIEWS_PER_INPUT = 2  # and the most runs, however cheap they are

Boxes = list[CompiledBlackBox]


def previews_of(
    model: HybridModel, dear: CompiledBlackBox, among: Iterable[CompiledBlackBox]
) -> Boxes:
    """The cheaper boxes that give this one's priors, and that no objective or limit reads."""
    white, intermediates = model.problem.white, model.problem.intermediates
    priors = [white.inputs[i][-1] for i in dear.outputs if intermediates[i].prior is not None]
    if not priors:
        return []
    outcomes = list(white.compiled.objective.variables)
    for i, limit in enumerate(white.limits):
        if i not in white.y_bounds:
            outcomes += limit.slots
    in_priors, in_outcomes = _read_for(white, priors), _read_for(white, outcomes)
    found = (box for box in among if box.cost < dear.cost and in_priors & set(box.y.tolist()))
    return [box for box in found if in_outcomes.isdisjoint(box.y.tolist())]


def _read_for(white: WhiteBox, slots: list[int]) -> set[int]:
    """These slots, and all that reach them through equations alone."""
    return set(slots).union(*(block.reads for block in needed_for(white.blocks, slots)))


def design_sizes(
    model: HybridModel, solver: Solver, boxes: Boxes, previews: dict[str, Boxes], is_brief: bool
) -> dict[str, int]:
    """How many runs of each box come before the first step: enough for a slope along each input.

    Priors bring a dear box's slopes with them. Its previews get more runs instead, since a step can
    follow a prior only as far as its shape is known.
    """
    white, intermediates = model.problem.white, model.problem.intermediates
    most = design_size(model, solver)
    usual = {b.name: min(max(len(white.inputs[i]) for i in b.outputs) + 1, most) for b in boxes}
    sizes = dict(usual)
    for box in sorted(boxes, key=lambda box: box.cost):
        if previews[box.name] and all(intermediates[i].prior is not None for i in box.outputs):
            sizes[box.name] = FEWEST_OBSERVED
            for preview in previews[box.name]:
                if is_brief:
                    sizes[preview.name] = usual[preview.name]
                else:
                    times = np.clip(box.cost / preview.cost / PREVIEW_DESIGN, 1, PREVIEW_DESIGN)
                    sizes[preview.name] = int(usual[preview.name] * times)
    return sizes


def without_points_of(model: HybridModel, names: set[str]) -> HybridModel:
    """The model without the points in its history for which only these boxes have been run.

    A preview says nothing of its own error. Taken for results, its runs would shrink the trust
    region, and leave no gain at a point that the dear box has yet to try.
    """
    if not names:
        return model
    history, seen = model.history, model.observations
    planned = (runs.planned for name, runs in seen.units.items() if name not in names)
    real = {point.tobytes() for point in model.domain.with_held(np.vstack([seen.points, *planned]))}
    kept = np.array([point.tobytes() in real for point in model.domain.with_held(history.points)])
    if kept.sum() < FEWEST_OBSERVED:
        return model
    solutions = list(compress(history.solutions, kept))
    estimates = history.estimates and list(compress(history.estimates, kept))
    return model.with_history(
        replace(history, points=history.points[kept], solutions=solutions, estimates=estimates)
    )


def has_waited(model: HybridModel, dear: CompiledBlackBox, preview: CompiledBlackBox) -> bool:
    """Whether the previews since the dear box's last result have had their share."""
    datasets = model.observations.datasets
    last = max(datasets[i].trials.max(initial=-1) for i in dear.outputs)
    count = max(int((datasets[i].trials > last).sum()) for i in preview.outputs)
    return count >= min(
        PREVIEW_COST * dear.cost / preview.cost, PREVIEWS_PER_INPUT * len(preview.x)
    )
