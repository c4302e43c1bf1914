"""A law by itself, at any inputs: for runs of it alone, and for predictions of it."""

from collections.abc import Mapping

import numpy as np
import pyomo.environ as pyo

from greybox_bo.errors import ProblemError
from greybox_bo.nlp.equations.square import SquareSystem
from greybox_bo.nlp.equations.structure import EquationBlock, needed_for
from greybox_bo.nlp.types import Var
from greybox_bo.problem.choice import options_of
from greybox_bo.problem.declaration import Decision, changed
from greybox_bo.problem.presence import EVERYWHERE
from greybox_bo.problem.space import Space
from greybox_bo.problem.stand_ins import StandIn
from greybox_bo.problem.whitebox.equations import WhiteBox
from greybox_bo.problem.whitebox.reconciliation import determined
from greybox_bo.problem.whitebox.scope import Scope, space_of_inputs
from greybox_bo.problem.whitebox.sites import Sites


class Bench(Scope):
    """The law's first site, cut loose from the flowsheet. Its names are the short ones.

    Attributes:
        blocks: the equations from that site's inputs and latents to the law's values. None if a
            prior depends on more than the inputs and the unknown constants.
    """

    setting = "input"

    def __init__(self, white: WhiteBox, sites: Sites) -> None:
        law = sites.law
        results = [
            changed(y, var=_renamed(short, y.var), presence=EVERYWHERE)
            for short, (y, *_) in ((short, output.sites) for short, output in law.outputs.items())
        ]
        super().__init__([_renamed(short, own[0]) for short, own in law.inputs.items()], results)
        self.name, self.cost, self.sites, self._white = law.name, law.cost or 0.0, sites, white
        self.roles = f"inputs of '{law.name}'", f"outputs of '{law.name}'"
        decisions = dict(zip(white.x.tolist(), white.decisions, strict=True))
        self._decisions: list[Decision | None] = [
            decisions.get(column[0]) if len(set(column)) == 1 else None
            for column in sites.given.T.tolist()
        ]
        self.blocks = self._equations()

    def decisions_set(self, x: Mapping[str, float]) -> dict[str, float]:
        """The decisions that are one of these inputs at every site."""
        pairs = zip(self._decisions, self.x_names, strict=True)
        return {decision.name: x[name] for decision, name in pairs if decision is not None}

    def space(self, points: np.ndarray) -> Space:
        return space_of_inputs(self._decisions, points)

    def require_equations(self) -> list[EquationBlock]:
        if self.blocks is None:
            raise ProblemError(
                f"law '{self.name}' has no value apart from the flowsheet, since a prior of it is "
                "not the same function of its inputs at every site. Write the prior in the "
                "components that are listed as inputs, or list those that it needs."
            )
        return self.blocks

    def check_names(self, columns: Mapping[str, Var], decisions: list[str]) -> None:
        """Its runs share a table with those that have these `columns`."""
        own = {n: d.name for n, d in zip(self.x_names, self._decisions, strict=True) if d}
        for name, variable in self.variables.items():
            other = columns.get(name, variable)
            is_another_decision = name in decisions and own.get(name) != name
            differs = str(other.get_units()) != str(variable.get_units())
            if is_another_decision or differs or options_of(other) != options_of(variable):
                raise ProblemError(
                    f"law '{self.name}' can be run alone, so '{name}' is a column of the study's "
                    "tables. That name is taken by another quantity. Choose another short name."
                )

    def _equations(self) -> list[EquationBlock] | None:
        white, sites = self._white, self.sites
        given = {*sites.given[0].tolist(), *sites.latents[0].tolist(), *white.constants.tolist()}
        outputs, values = set(sites.outputs.ravel().tolist()), set(sites.values[0].tolist())
        rows = [row for block in white.blocks for row in block.rows]
        latents = set(white.latent.tolist())
        links = [row for row in rows if not latents.isdisjoint(row.variables)]
        unknown = latents | outputs - given
        others = [row for row in rows if unknown.isdisjoint(row.variables)]
        wanted = values | set(sites.inputs[0].tolist())
        blocks = needed_for(determined([*links, *others], given), wanted)
        if not wanted <= given.union(*(block.unknowns for block in blocks)):
            return None
        return blocks if self._stands_for_every_site(blocks) else None

    def _stands_for_every_site(self, blocks: list[EquationBlock]) -> bool:
        white, sites = self._white, self.sites
        if all(output.sites[0].prior is None for output in sites.law.outputs.values()):
            return True
        if not white.roots.initial:
            return True
        known = white.roots.initial[0]
        values = np.tile(known, (len(sites.given), 1))
        values[:, sites.given[0]], values[:, sites.latents[0]] = known[sites.given], 0.0
        solved = SquareSystem(white.compiled, blocks, white.newton_bounds).solve(values)
        solved &= ~known[sites.latents].any(axis=1)
        size = np.abs(known[sites.values]).max(axis=0)
        errors = np.abs(values[:, sites.values[0]] - known[sites.values])[solved]
        return bool((errors <= 1e-6 * size).all())


def _renamed(name: str, variable: Var) -> Var:
    """A Var for a column of this name, with the other's units and options."""
    if options_of(variable):
        return variable.renamed(name)
    other = StandIn(name, variable)
    other.domain = pyo.Integers if variable.is_integer() else pyo.Reals
    return other
