"""What one run sets and what it measures: of the whole plant, or of one black box alone."""

import difflib
import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from greybox_bo.errors import ProblemError
from greybox_bo.nlp.equations.square import SquareSystem
from greybox_bo.nlp.equations.structure import needed_for
from greybox_bo.nlp.types import Var
from greybox_bo.problem.black_box import BlackBox
from greybox_bo.problem.choice import options_of
from greybox_bo.problem.declaration import Decision, Intermediate
from greybox_bo.problem.presence import EVERYWHERE
from greybox_bo.problem.space import Space
from greybox_bo.problem.whitebox.equations import WhiteBox

LEAST_WIDTH = 0.2  # of a state's size: the range that it is taken to have, however alike the runs
MISSPELT = 0.75  # the likeness of two names from which one may be meant for the other


class Scope:
    """A run's `x` holds its `settings`, and its `y` its results.

    Inside the package a choice is its level. `point` and `labelled` translate for users.

    Attributes:
        name: of the black box; "" for the whole plant.
        setting: the word for one of its settings. `roles` has those for all settings and results.
        variables: the settings and then the results, by name.
        told: the declaration of each result.
        optional: the readings, of which a complete run needs only one.
        recourse: the decisions that are no settings of a run, each with the value that its record
            holds all the same.
        conditions: the settings that are given, and not chosen, each with its present value.
    """

    name, cost = "", 1.0
    setting, roles = "decision", ("decisions", "intermediates")

    def __init__(self, settings: list[Var], intermediates: list[Intermediate]) -> None:
        results = [y.var for y in intermediates]
        self.told = intermediates
        self.presences = {y.name: y.presence for y in intermediates}
        self.optional: set[str] = set()
        self.recourse: dict[str, float] = {}
        self.conditions: dict[str, float] = {}
        self.x_names = [variable.name for variable in settings]
        self.y_names = [variable.name for variable in results]
        self.variables = dict(zip(self.x_names + self.y_names, settings + results, strict=True))
        self._is_integer = [variable.is_integer() for variable in settings]

    def point(self, x: Mapping[str, float]) -> list[float]:
        """The settings in order. Raises `ProblemError` unless each is a finite number.

        A condition that is left out has its present value.
        """
        given = self.levels(x, self.recourse)
        if self.conditions and hasattr(x, "keys"):
            given = self.conditions | dict(given)
            self._refuse_misspelt_conditions(set(x.keys()))
        point = numbers(given, self.x_names, self.roles[0])
        for name, value in zip(self.x_names, point, strict=True):
            if not np.isfinite(value):
                raise ProblemError(f"{self.setting} '{name}' is {x[name]!r}. Give a finite number.")
        return point

    def _refuse_misspelt_conditions(self, keys: set[str]) -> None:
        """Such a value would otherwise give way to the present one, unnoticed."""
        strays = [str(key).casefold() for key in keys - self.variables.keys()]
        for name in self.conditions.keys() - keys:
            if close := difflib.get_close_matches(name.casefold(), strays, n=1, cutoff=MISSPELT):
                raise ProblemError(
                    f"no value for the condition '{name}'. Is '{close[0]}' a misspelling of it? "
                    "Rename it, or give both."
                )

    @property
    def chosen(self) -> list[str]:
        """The settings that every point must have."""
        return [n for n in self.x_names if n not in self.recourse and n not in self.conditions]

    def renamed(self, values: Any) -> Any:
        """The mapping by this scope's own names. Only the whole plant knows others."""
        return values

    def levels(self, x: Any, defaults: dict[str, float]) -> Any:
        """The mapping, with a level for each option's name, and with these `defaults` in place."""
        choices = [v for v in self.variables.values() if options_of(v)]
        if not (choices or defaults) or not hasattr(x, "keys"):
            return x
        return dict(x) | defaults | {v.name: v.level(x[v.name]) for v in choices if v.name in x}

    def labelled(self, x: Mapping[str, float], *, whole: bool = False) -> dict[str, Any]:
        """The point with names for options. It includes the `recourse` only if `whole`."""
        return {
            name: options[int(value)] if (options := options_of(self.variables[name])) else value
            for name, value in x.items()
            if whole or name not in self.recourse
        }

    def results(self, x: Mapping[str, float]) -> list[str]:
        """The names of the results that exist at these settings."""
        return [y for y, where in self.presences.items() if where == EVERYWHERE or where.at(x)[0]]

    def lacking(self, x: Mapping[str, float], y: Collection[str]) -> list[str]:
        return [name for name in self.results(x) if name not in y]

    def needed(self, x: Mapping[str, float], y: Collection[str]) -> list[str]:
        """Those of the `lacking` results without which a run is not complete."""
        has_a_reading = not self.optional.isdisjoint(y)
        return [n for n in self.lacking(x, y) if not (has_a_reading and n in self.optional)]

    def named(self, point: Sequence[float] | np.ndarray) -> dict[str, float]:
        """The point by name, with integers for integer decisions."""
        return {
            name: int(value) if integer and value == round(value) else float(value)
            for name, value, integer in zip(self.x_names, point, self._is_integer, strict=True)
        }

    def space(self, points: np.ndarray) -> Space:
        """The space in which to measure distances among these points."""
        raise NotImplementedError


class CompiledBlackBox(Scope):
    """One unit that runs alone. `x` and `y` are the slots of its inputs and outputs.

    Attributes:
        is_decision: which inputs are decisions, or equal to one.
        outputs: the positions of its results among the problem's intermediates.
        upstream: the positions of the intermediates that its inputs depend on. In a recycle they
            include its own.
    """

    setting = "input"

    def __init__(self, white: WhiteBox, box: BlackBox, twins: list[Var]) -> None:
        super().__init__(box.inputs, box.outputs)
        self.name, self.cost, self._white = box.name, box.cost, white
        self.roles = f"inputs of '{box.name}'", f"outputs of '{box.name}'"
        self.x, self._twins = white.compiled.slots(box.inputs), white.compiled.slots(twins)
        self.y = white.compiled.slots(y.var for y in box.outputs)
        self.outputs = [white.y.tolist().index(slot) for slot in self.y.tolist()]
        self.upstream = np.flatnonzero(np.isin(white.y, list(white.behind(self.x)))).tolist()
        decisions = dict(zip(white.x.tolist(), white.decisions, strict=True))
        self._decisions = [decisions.get(slot) for slot in self._twins.tolist()]
        self.is_decision = np.isin(self._twins, white.x)
        self._priors = self._prior_equations()

    def decisions_set(self, x: Mapping[str, float]) -> dict[str, float]:
        """The decisions that these inputs are, or are equal to."""
        pairs = zip(self._decisions, self.x_names, strict=True)
        return {decision.name: x[name] for decision, name in pairs if decision is not None}

    def values(self, x: Sequence[float] | np.ndarray) -> np.ndarray:
        """By slot: these inputs and the priors that follow from them. NaN elsewhere."""
        white = self._white
        values = white.known(())[0][None].copy()
        values[:, self._twins] = values[:, self.x] = x
        self._priors.solve(values)
        known = np.concatenate([self.x, *(white.inputs[i] for i in self.outputs)])
        return np.where(np.isin(np.arange(values.size), known), values[0], np.nan)

    def space(self, points: np.ndarray) -> Space:
        return space_of_inputs(self._decisions, points)

    def _prior_equations(self) -> SquareSystem:
        """The equations of the priors, and of the binaries of any choice."""
        white, given = self._white, {*self.x.tolist(), *self._twins.tolist()}
        blocks = [block for block in white.blocks if given.isdisjoint(block.unknowns)]
        needed = needed_for(
            blocks, (slot for i in self.outputs for slot in white.inputs[i].tolist())
        )
        found = given.union(*(block.unknowns for block in needed))
        read = {slot for block in needed for row in block.rows for slot in row.variables}
        if unset := (read - found) & white.compiled.variables.keys():
            raise ProblemError(
                f"a prior of black box '{self.name}' depends on "
                f"'{white.compiled.variables[min(unset)].name}', which a run of that unit alone "
                "does not set. Write the prior in the black box's inputs."
            )
        return SquareSystem(white.compiled, needed, white.newton_bounds)


def space_of_inputs(decisions: Sequence[Decision | None], points: np.ndarray) -> Space:
    """An input that is no decision has its range from quartiles, as its bounds may be loose."""
    axes = []
    for decision, column in zip(decisions, points.T, strict=True):
        low, high = np.quantile(column, [0.25, 0.75]) if len(column) else (0.0, 0.0)
        margin = max((LEAST_WIDTH * max(-low, high) or 1.0) - (high - low), 0.0) / 2
        (variable := pyo.Var(bounds=(low - margin, high + margin))).construct()
        axes.append(decision or Decision(variable, scale="linear"))
    return Space(axes)


def numbers(given: Any, names: Sequence[str], role: str) -> list[float]:
    """The values for `names` in a mapping, in that order. None becomes NaN."""
    if not hasattr(given, "keys"):
        raise ProblemError(f"expected a dict of the {role} {list(names)}, got {given!r}.")
    if missing := [name for name in names if name not in given]:
        others = [str(key) for key in given.keys() if key not in names]  # noqa: SIM118
        close = difflib.get_close_matches(missing[0], others, n=1)
        hint = f" Is '{close[0]}' a misspelling of '{missing[0]}'?" if close else ""
        got = f", and got {others}" if others else ""
        raise ProblemError(f"no value for {missing}{got}. The {role} are {list(names)}.{hint}")
    values = []
    for name in names:
        value = given[name]
        try:
            scalar = value.item() if getattr(value, "size", None) == 1 else value
            values.append(math.nan if value is None else float(scalar))
        except (TypeError, ValueError):
            raise ProblemError(f"'{name}' is {value!r}. Give one number.") from None
    return values
