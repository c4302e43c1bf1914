"""A problem as the other packages use it: arrays in the order of its declaration."""

import math
import threading
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from greybox_bo.errors import ProblemError
from greybox_bo.nlp.equations.square import SquareSystem
from greybox_bo.nlp.equations.structure import downstream, needed_for
from greybox_bo.nlp.types import Var
from greybox_bo.problem.black_box import rebound
from greybox_bo.problem.declaration import changed
from greybox_bo.problem.rewrite.preparation import Prepared
from greybox_bo.problem.whitebox.aliases import aliases
from greybox_bo.problem.whitebox.bench import Bench
from greybox_bo.problem.whitebox.domain import Domain
from greybox_bo.problem.whitebox.equations import Solution, WhiteBox, errors_logged
from greybox_bo.problem.whitebox.reconciliation import Reconciliation
from greybox_bo.problem.whitebox.recourse import Recourse
from greybox_bo.problem.whitebox.scope import CompiledBlackBox, Scope, numbers

NO_BLACK_BOX = (
    "the problem has no unit that can be run alone. Declare one among its intermediates, as in "
    "BlackBox('reactor', inputs, outputs), or give a Law a cost."
)


class CompiledProblem(Scope):
    """The whole plant, compiled. It takes over the `prepared` model.

    Attributes:
        decisions: the Vars that a run sets. The `conditions` come last among them.
        declared: the settings of each of the `decisions`.
        domain: where a suggestion may lie at the present conditions.
        intermediates: those that have a GP each, by `gp_names`. The other results are `readings`.
        black_boxes: all that can be run alone, by name: the `units`, or else laws.
        benches: each law by itself, by name.
        columns: by name, every Var that a run sets or measures: the decisions, the other inputs of
            black boxes, and the intermediates.
        goals: the objectives, if there are several. `aims` has each, or the one, with its sign.
        lock: held by whoever solves the white box, whose functions reuse their buffers.
    """

    def __init__(self, prepared: Prepared, caution: float | None) -> None:
        self.prepared, self.caution = prepared, caution
        _, declared, intermediates, boxes, goals, *_ = prepared
        self.declared, self.intermediates = declared, intermediates
        self.gp_names, self.readings = [y.name for y in intermediates], list(prepared.readings)
        self.decisions = [decision.var for decision in declared]
        super().__init__(self.decisions, intermediates + self.readings)
        self.optional = {y.name for y in self.readings}
        inputs = [variable for box, _ in boxes for variable in box.inputs]
        self.white = WhiteBox(prepared, inputs)
        present = {j: x.present for j, x in enumerate(declared) if x.present is not None}
        self.conditions = {self.x_names[j]: value for j, value in present.items()}
        self.domain = Domain(self.white).holding(present)
        self.objective = self.white.compiled.objective.source
        self.goals, self.goal_slots = goals, self.white.compiled.slots(g.state for g in goals)
        self.aims = [(g.objective, g.sign) for g in goals] or [(self.objective, self.white.sign)]
        self.recourse = {x.name: x.range[0] for x in declared if x.recourse}
        if self.recourse and self.readings:
            raise ProblemError(
                f"decision '{next(iter(self.recourse))}' has recourse=True, which cannot be used "
                "with a Law or a Parameter. Leave out `recourse`, so that the search sets it."
            )
        if learned := np.flatnonzero(self.domain.is_recourse & self.domain.is_learned).tolist():
            raise ProblemError(
                f"decision '{self.x_names[learned[0]]}' has recourse=True, but an intermediate "
                "depends on it, so it must be set before a run. Leave out `recourse`, or drop that "
                "input."
            )
        if goals and self.recourse:
            raise ProblemError(
                f"decision '{next(iter(self.recourse))}' has recourse=True, which needs one "
                "objective to optimise. Leave out `recourse`, or give it an equation."
            )
        self._recourse = Recourse(self.white, self.domain)
        self.lock = threading.RLock()
        self.units = {box.name: CompiledBlackBox(self.white, box, twins) for box, twins in boxes}
        self.benches = {law.name: Bench(self.white, law) for law in self.white.laws}
        alone = {name: bench for name, bench in self.benches.items() if bench.cost}
        self.black_boxes: dict[str, CompiledBlackBox | Bench] = {**self.units, **alone}
        self.cost = sum(box.cost for box, _ in boxes)
        self.cost += sum(bench.cost * len(bench.sites.given) for bench in alone.values())
        self.cost = self.cost or 1.0
        states = [variable for variable in inputs if variable.name not in self.variables]
        self.columns = {v.name: v for v in self.decisions + states} | self.variables
        for bench in alone.values():
            bench.require_equations()
            bench.check_names(self.columns, self.x_names)
            self.columns |= {n: v for n, v in bench.variables.items() if n not in self.columns}

    @cached_property
    def reconciliation(self) -> Reconciliation:
        slots = [[slot] for slot in self.goal_slots.tolist()]
        slots = slots or [self.white.compiled.objective.variables]
        names = (objective.name for objective, _ in self.aims)
        return Reconciliation(self.white, dict(zip(names, slots, strict=True)))

    @cached_property
    def aliases(self) -> dict[str, str]:
        """Map each other name that a Reference or a Port gives one of the `columns` to its own."""
        with self.lock:
            return aliases(self.white.model, self.columns)

    @cached_property
    def kept_inputs(self) -> dict[str, list[Var]]:
        """By intermediate, the inputs that a run does not set or read, constant ones too."""
        if self.readings:  # they rest on the fit of the laws
            return {}
        found = {
            y.name: [u for u in (*(y.inputs or ()), *y.constants) if u.name not in self.variables]
            for y in self.intermediates
        }
        return {name: inputs for name, inputs in found.items() if inputs}

    @cached_property
    def kept(self) -> dict[str, Var]:
        """All of the `kept_inputs`, by name."""
        return {u.name: u for inputs in self.kept_inputs.values() for u in inputs}

    @cached_property
    def constant_inputs(self) -> dict[str, float]:
        """By name, the value of each of those that no setting or intermediate moves."""
        white, slots = self.white, self.white.compiled.slots(self.kept.values()).tolist()
        moving = downstream(white.blocks, [*white.x.tolist(), *white.y.tolist()])
        constant = {n: slot for n, slot in zip(self.kept, slots, strict=True) if slot not in moving}
        values = white.start[None].copy()
        with self.lock, errors_logged("at its constant inputs"):
            blocks = needed_for(white.blocks, constant.values())
            SquareSystem(white.compiled, blocks, white.newton_bounds).solve(values)
        return {name: float(values[0, slot]) for name, slot in constant.items()}

    def taking(self, names: Collection[str]) -> "CompiledProblem":
        """The same problem, with GPs that take these of the inputs that they leave out."""
        parts = self.prepared
        learned = [
            changed(y, inputs=[*(y.inputs or ()), *(u for u in y.constants if u.name in names)])
            for y in parts.intermediates
        ]
        boxes = [(rebound(box, box.inputs, learned), twins) for box, twins in parts.boxes]
        other = CompiledProblem(parts._replace(intermediates=learned, boxes=boxes), self.caution)
        other.lock = self.lock
        return other

    def with_best_slacks(self, solution: Solution) -> Solution:
        return self._recourse.best(solution)

    def renamed(self, values: Any) -> Any:
        """A mapping with each alias replaced by the name that it stands for, if it lacks that."""
        if not hasattr(values, "keys") or (keys := set(values.keys())) <= self.columns.keys():
            return values
        if not any(key in self.aliases and self.aliases[key] not in keys for key in keys):
            return values
        found: dict[str, Any] = {}
        for key, value in values.items():
            name = key if self.aliases.get(key) in keys else self.aliases.get(key, key)
            if name in found and found[name] != value:
                raise ProblemError(
                    f"'{key}' is another name for '{name}', which is given twice, as "
                    f"{found[name]!r} and {value!r}. Give it once."
                )
            found[name] = value
        return found

    def solve(
        self, x: Mapping[str, float], y: Mapping[str, float], earlier: Sequence[Solution] = ()
    ) -> Solution:
        """The white box at a run's settings and at the intermediates that exist there.

        Laws and parameters are at their first guess.
        """
        found = self.intermediates_at(x, y) + [0.0] * len(self.white.latent)
        return self.white.solve(list(x.values()), found, earlier, self._recourse.best)

    def intermediates_at(self, x: Mapping[str, float], y: Mapping[str, float]) -> list[float]:
        """As in `y`, or NaN; and as the model has them on a route that lacks them."""
        found = []
        for name in self.gp_names:
            exists, absent = self.presences[name].at(x)
            found.append(y.get(name, math.nan) if exists else float(absent))
        return found

    def solve_by_name(self, x: Mapping[str, float], y: Any) -> Solution:
        """The white box at a user's values of all that it lacks equations for."""
        names = [name for name in self.results(x) if name not in self.optional]
        if not self.readings:
            return self.solve(x, dict(zip(names, numbers(y, names, "intermediates"), strict=True)))
        unknown: dict[int, str] = {}  # names by slot
        for law in self.white.laws:
            for output, slots in zip(law.law.outputs.values(), law.outputs.T.tolist(), strict=True):
                pairs = zip(slots, output.sites, strict=True)
                unknown |= {slot: site.name for slot, site in pairs if site.presence.at(x)[0]}
        parameters = (constant.var.name for constant in self.prepared.constants)
        unknown |= dict(zip(self.white.parameters.tolist(), parameters, strict=True))
        role = "intermediates, laws' outputs and parameters"
        values = numbers(y, [*names, *unknown.values()], role)
        start = self.solve(x, dict(zip(names, values, strict=False)))
        return self.reconciliation.given(start, list(unknown), values[len(names) :])

    def solve_at(self, point: np.ndarray, y: np.ndarray, earlier: Sequence[Solution]) -> Solution:
        """The same, for arrays of all decisions and intermediates."""
        results = dict(zip(self.gp_names, y.tolist(), strict=True))
        return self.solve(self.named(point), results, earlier)

    def exists(self, points: np.ndarray) -> np.ndarray:
        """(N, intermediates): which of them exist at each point."""
        x = dict(zip(self.x_names, points.T, strict=True))
        found = [np.broadcast_to(y.presence.at(x)[0], len(points)) for y in self.intermediates]
        return np.reshape(found, (len(found), len(points))).T > 0

    def costs(self, values: np.ndarray) -> np.ndarray:
        """The several objectives, each to be minimised, in values (..., slots)."""
        return values[..., self.goal_slots] * [goal.sign for goal in self.goals]

    def outcome(self, solution: Solution | None) -> tuple[float, dict[str, float]]:
        """The one objective, and the several by name, as users see them."""
        if solution is None or solution.lacks_slacks:
            return math.nan, dict.fromkeys((goal.objective.name for goal in self.goals), math.nan)
        values = solution.values[self.goal_slots].tolist()
        several = {goal.objective.name: v for goal, v in zip(self.goals, values, strict=True)}
        return math.nan if several else solution.objective, several

    def decisions_in(self, solution: Solution) -> dict[str, Any]:
        """The decisions as users see them, with the slacks: NaN if those have no best value."""
        x = self.labelled(self.named(solution.values[self.white.x]), whole=True)
        is_lacking = solution.lacks_slacks or not solution.exists
        return x | dict.fromkeys(self.recourse, math.nan) if is_lacking else x

    def scope(self, black_box: str | None) -> Scope:
        """The scope of the black box with this name, or else that of the whole plant."""
        if black_box and black_box not in self.black_boxes:
            advice = "Declare it among the intermediates, as a BlackBox or as a Law with a cost."
            if self.black_boxes:
                advice = f"Use one of {list(self.black_boxes)}."
            raise ProblemError(f"the problem has no black box {black_box!r}. {advice}")
        return self.black_boxes[black_box] if black_box else self

    def space(self, points: np.ndarray) -> Domain:
        return self.domain
