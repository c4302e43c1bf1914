"""`Problem`: a Pyomo model with its decisions and intermediates."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import cloudpickle
import pyomo.environ as pyo

from greybox_bo.errors import ProblemError, UnsupportedModelError, WhiteBoxError
from greybox_bo.nlp.types import Block
from greybox_bo.problem import black_box, checks, declaration
from greybox_bo.problem.conditions import expand_conditions
from greybox_bo.problem.diagnosis import listing
from greybox_bo.problem.experiments import Bounds, labelled
from greybox_bo.problem.objectives import checked_objectives
from greybox_bo.problem.rewrite.cloning import quiet_clone
from greybox_bo.problem.rewrite.gdp.routes import INSIDE
from greybox_bo.problem.rewrite.laws import make_proportional
from greybox_bo.problem.rewrite.preparation import Prepared, prepared
from greybox_bo.problem.unknowns import unpacked
from greybox_bo.problem.whitebox import feasibility
from greybox_bo.problem.whitebox.depletion import depleted
from greybox_bo.problem.whitebox.equations import Solution
from greybox_bo.problem.whitebox.plant import CompiledProblem


@dataclass(frozen=True)
class Evaluation:
    """The model's equations, solved at given decisions and intermediates.

    `evaluation[name]` is short for `evaluation.values[name]`.

    Attributes:
        objective: the objective's value. NaN if the problem has several, or if no value of its
            slacks keeps the limits. `values` then has those that come nearest.
        feasible: whether every constraint and bound holds.
        values: every variable's value, by name.
        violations: by how much each broken constraint or bound is broken, by name.
        objectives: the objectives' values by name, if the problem has several.
    """

    objective: float
    feasible: bool
    values: dict[str, float] = field(repr=False)  # every variable's, by name
    violations: dict[str, float]  # by how much each broken constraint or bound is broken
    objectives: dict[str, float] = field(default_factory=dict)  # if several; `objective` is NaN

    def __getitem__(self, name: str) -> float:
        return self.values[name]

    def load_into(self, model: Block) -> None:
        """Set the variables of your model to these values.

        Args:
            model: the Pyomo model that the problem was made from.

        Raises:
            ProblemError: if `model` has none of the problem's variables.
        """
        variables = {v.name: v for v in model.component_data_objects(pyo.Var, descend_into=INSIDE)}
        if not variables.keys() & self.values.keys():
            raise ProblemError(
                f"model '{model.name}' has none of this problem's variables. "
                "Pass the model that the problem was made from."
            )
        for name in variables.keys() & self.values.keys():
            variables[name].set_value(self.values[name], skip_validation=True)
        for param in model.component_objects(pyo.Param, descend_into=INSIDE):
            if param.mutable:  # it may be a condition
                for member in (one for one in param.sparse_values() if one.name in self.values):
                    member.set_value(self.values[member.name])


class Problem:
    """A Pyomo model, with the variables that you choose and those that are expensive to know.

    The *decisions* are what you choose. The *intermediates* are what only a simulator or an
    experiment can give. The model's equations, called the *white box*, must determine all other
    variables from these two. That is checked at once.

    In that copy Arcs are expanded, and decisions and intermediates are unfixed. A problem can be
    copied and pickled if its model can.

    Args:
        model: a constructed Pyomo model with one active objective, or with `objectives`.
        decisions: the Vars that the search sets, each bare or in a `Decision`. Each needs both
            bounds. A `Choice` is a decision among names.
        intermediates: what the simulator or experiment gives: Vars, named Expressions and Ports,
            each bare or in an `Intermediate`; and a `BlackBox` for each unit that can run alone.
            A `Law` or a `Parameter` is learned through the model, from whatever is measured.
        conditions: what is given, and not chosen, such as a feed, the weather or a price: fixed
            Vars and mutable Params. Each run stores its own, and a GP takes them as inputs unless
            it lists others. Their values in `model` are the present ones.
        measured: what a run reads, to learn the laws and parameters from: Vars, named Expressions
            and Ports, each bare or in a `Measurement`. A run may read only some of them. By
            default, the laws' outputs at their sites.
        objectives: two or three of the model's Objectives, active or not, each with its own sense.
            The study then looks for their trade-off. By default, the one active Objective.
        caution: the least probability with which a suggestion keeps each uncertain limit, such as
            0.95. It is at least 0.5 and less than 1. By default a suggestion may cross a limit to
            learn where it lies.

    Attributes:
        decisions: the copy's scalar Vars, in the order given.
        conditions: the copy's scalar Vars for those, which hold the present values.
        intermediates: one `Intermediate` for each value to tell, in the order given; what is
            measured comes last. A Port's member has a name such as
            "fs.unit.outlet.flow_mol[0.0]".

    Raises:
        ProblemError: if a decision lacks a bound, the equations determine too little or too much,
            or the model has a part that cannot be used. The message names the component.

    Examples:
        >>> import pyomo.environ as pyo
        >>> import greybox_bo as gbo
        >>> m = pyo.ConcreteModel()
        >>> m.T, m.conversion = pyo.Var(bounds=(300, 400)), pyo.Var(bounds=(0, 1))
        >>> m.product = pyo.Var()
        >>> m.balance = pyo.Constraint(expr=m.product == 40 * m.conversion)
        >>> m.profit = pyo.Objective(expr=5 * m.product - (m.T - 300), sense=pyo.maximize)
        >>> problem = gbo.Problem(m, decisions=[m.T], intermediates=[m.conversion])
        >>> solved = problem.evaluate({"T": 320}, {"conversion": 0.5})
        >>> solved["product"], solved.objective
        (20.0, 80.0)
    """

    def __init__(
        self,
        model: Block,
        decisions: object,
        intermediates: object,
        *,
        conditions: object = None,
        measured: object = None,
        objectives: object = None,
        caution: float | None = None,
    ) -> None:
        if not hasattr(model, "is_constructed") or not model.is_constructed():
            raise ProblemError(
                f"expected a constructed Pyomo model, got {type(model).__name__}. "
                "Pass a ConcreteModel, or the result of create_instance()."
            )
        if model.parent_block() is not None:
            raise ProblemError(
                f"'{model.name}' is a block inside a model. Pass the whole model, and deactivate "
                "the parts that do not count."
            )
        caution = checks.checked_caution(caution)
        objectives = checked_objectives(model, objectives)
        x = declaration.expand_decisions(decisions) + expand_conditions(conditions)
        unknowns = unpacked(intermediates, measured)
        checks.check_roles(model, x, unknowns)
        try:
            self._rebuilt(parts := prepared(model, x, unknowns, objectives), caution)
            if used_up := depleted(self._compiled.white):
                laws = {law.name: law for law in parts.laws}
                for (law, output), inputs in used_up.items():
                    make_proportional(laws[law], output, inputs)
                self._rebuilt(parts, caution)
        except UnsupportedModelError as error:
            raise ProblemError(str(error)) from None

    @classmethod
    def from_experiment(
        cls, experiment: Any, bounds: Bounds | None = None, *, caution: float | None = None
    ) -> Self:
        """Make a problem from a model that is labelled for Pyomo's parmest or DoE.

        Its `experiment_inputs` are the decisions, and its `unknown_parameters` the parameters. Its
        `experiment_outputs` are measured, each with its `measurement_error` as the noise.

        Args:
            experiment: one with `get_labeled_model()`, or that model. It needs an objective.
            bounds: by name, the range of a Var or a mutable Param. Unless that is a parameter, it
                is a decision.
            caution: as for `Problem`.

        Returns:
            The problem.

        Raises:
            ProblemError: if a label or a decision's bound is missing, or as `Problem` does.
        """
        model, decisions, parameters, measured = labelled(experiment, bounds or {})
        return cls(model, decisions, parameters, measured=measured, caution=caution)

    @property
    def caution(self) -> float | None:
        """The least probability with which a suggestion keeps each uncertain limit, or None."""
        return self._compiled.caution

    @property
    def black_boxes(self) -> list[black_box.BlackBox]:
        """The units that can be run alone, with the scalar Vars whose names their runs use."""
        return [box for box, _ in self._compiled.prepared.boxes]

    def evaluate(self, x: Mapping[str, float], y: Mapping[str, float]) -> Evaluation:
        """Solve the model's equations at given decisions and intermediates.

        Args:
            x: the decisions by name, and any conditions that are not the present ones.
            y: the intermediates by name, and any parameters and laws' outputs at their sites.

        Returns:
            The objective, every variable's value, and the constraints that are broken.

        Raises:
            ProblemError: if a name is missing or a value is no number.
            WhiteBoxError: if no solution is found.
        """
        problem = self._compiled
        x, y = problem.renamed(x), problem.renamed(y)
        point = problem.named(problem.point(x))
        with problem.lock:
            solution = feasibility.judged(problem, problem.solve_by_name(point, y))
        if not solution.exists:
            raise WhiteBoxError(
                f"{feasibility.no_solution(problem, solution)} at {dict(x)}, {dict(y)}. "
                "Check these values, or give the states initial values nearer to the solution."
            )
        if not solution.is_settled and not solution.broken.any():
            raise WhiteBoxError(
                f"{feasibility.no_slacks(problem, solution)} at {dict(x)}, {dict(y)}. Write what "
                "depends on a slack without floor or ceil, and give it tighter bounds."
            )
        return evaluation(problem, solution)

    def __repr__(self) -> str:
        problem = self._compiled
        aims = (f"{'minimise' if sign > 0 else 'maximise'} '{o.name}'" for o, sign in problem.aims)
        caution = f"; caution {problem.caution:g}" if problem.caution else ""
        conditions = f"conditions {listing(self.conditions)}; " if self.conditions else ""
        return (
            f"<Problem: {', '.join(aims)}; decisions {listing(self.decisions)}; {conditions}"
            f"intermediates {listing(y.var for y in self.intermediates)}{caution}>"
        )

    def __deepcopy__(self, _memo: dict[int, object]) -> Self:
        parts = self._compiled.prepared
        _, memo = quiet_clone(parts.model)  # so that deepcopy takes this clone and its components
        return object.__new__(type(self))._rebuilt(copy.deepcopy(parts, memo), self.caution)

    def __copy__(self) -> Self:
        return self.__deepcopy__({})

    def __getstate__(self) -> bytes:
        try:  # by cloudpickle, since rules may be lambdas
            return cloudpickle.dumps((*self._compiled.prepared, self.caution))
        except Exception as error:  # whatever the user has hung on the model
            raise ProblemError(
                f"this problem's model cannot be pickled ({type(error).__name__}: {error}). Build "
                "the problem anew in each process, and share the trials through storage=."
            ) from error

    def __setstate__(self, state: bytes) -> None:
        *parts, caution = cloudpickle.loads(state)
        self._rebuilt(Prepared(*parts), caution)

    def _rebuilt(self, parts: Prepared, caution: float | None) -> Self:
        self._compiled = problem = CompiledProblem(parts, caution)
        self.decisions = [v for v in problem.decisions if v.name not in problem.conditions]
        self.conditions = [v for v in problem.decisions if v.name in problem.conditions]
        self.intermediates = problem.told
        return self


def compiled(problem: Problem) -> CompiledProblem:
    """The side of a problem that the other packages use."""
    return problem._compiled


def evaluation(problem: CompiledProblem, solution: Solution) -> Evaluation:
    """A judged solution, by the names of the model's variables."""
    white = problem.white
    solved = {id(v): solution.values[slot] for slot, v in white.compiled.variables.items()}
    values = {
        variable.name: float(value)
        for variable in white.model.component_data_objects(pyo.Var, descend_into=INSIDE)
        if (value := solved.get(id(variable), variable.value)) is not None
    }
    values |= problem.labelled({name: values[name] for name in problem.x_names}, whole=True)
    broken = feasibility.broken_limits(problem, solution)
    objective, objectives = problem.outcome(solution)
    violations = broken | feasibility.outside_bounds(problem, solution)
    return Evaluation(objective, solution.feasible, values, violations, objectives)
