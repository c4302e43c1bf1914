"""Where a law holds, as slots of the white box."""

from collections.abc import Callable

import numpy as np

from greybox_bo.nlp.translation.compiled import CompiledModel
from greybox_bo.nlp.types import Slots
from greybox_bo.problem.presence import EVERYWHERE
from greybox_bo.problem.rewrite.laws import PreparedLaw


class Sites:
    """Each array has a row for each site.

    Attributes:
        given: the inputs, one for each short name.
        inputs: the same, but with a choice's binaries in its place.
        latents: what is learned, one for each output.
        values: what the law makes of those.
        outputs: the user's Vars. They equal `values` on the routes that have the site.
    """

    def __init__(
        self, compiled: CompiledModel, law: PreparedLaw, features: Callable[[Slots], Slots]
    ) -> None:
        self.law, self.name = law, law.name
        outputs = law.outputs.values()
        self.given = np.column_stack([compiled.slots(column) for column in law.inputs.values()])
        self.inputs = np.array([features(site) for site in self.given])
        self.latents = np.column_stack([compiled.slots(output.latents) for output in outputs])
        self.values = np.column_stack([compiled.slots(output.values) for output in outputs])
        self.outputs = np.column_stack(
            [compiled.slots(y.var for y in output.sites) for output in outputs]
        )

    @property
    def kept_within_bounds(self) -> set[int]:
        """The outputs whose bounds the law itself keeps, so that they are no limits."""
        return {
            slot
            for output, slots in zip(self.law.outputs.values(), self.outputs.T, strict=True)
            for y, slot in zip(output.sites, slots.tolist(), strict=True)
            if y.var.bounds == (output.link.lower, output.link.upper)
        }

    def exist(self, x: dict[str, np.ndarray], count: int) -> np.ndarray:
        """(points, sites): which sites there are, at `count` points given by their decisions."""
        found = np.ones((count, len(self.inputs)), dtype=bool)
        for i, y in enumerate(next(iter(self.law.outputs.values())).sites):
            if y.presence != EVERYWHERE:
                found[:, i] = np.greater(y.presence.at(x)[0], 0)
        return found
