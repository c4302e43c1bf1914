"""A compiled model as an NLP in all of its free variables."""

from contextlib import suppress

import numpy as np
import pyomo.environ as pyo

from greybox_bo.errors import UnsupportedModelError
from greybox_bo.nlp.solver.foreign import ForeignBox
from greybox_bo.nlp.translation.compiled import CompiledModel, RowSource, row_bounds
from greybox_bo.nlp.translation.rows import RowSet
from greybox_bo.nlp.types import Component, Constraint, Slots, Var


class FullSpaceNlp:
    """Always a minimisation. `refresh` reads the model's values and bounds before each solve."""

    def __init__(self, compiled: CompiledModel) -> None:
        self.compiled = compiled
        self.free = _free_slots(compiled)
        self.rows = [row for row in compiled.rows if row.variables]
        self.constant_rows = [row for row in compiled.rows if not row.variables]
        self._set = RowSet(compiled.translator, [compiled.objective, *self.rows])
        self._constants = RowSet(compiled.translator, self.constant_rows)
        self.columns = np.full(compiled.size, -1)  # by slot
        self.columns[self.free] = np.arange(len(self.free))

    def order_as_ampl(self) -> None:
        """Put the variables in the order of an .nl file, for scripts that read them by position.

        First come those that are nonlinear in both the constraints and the objective, then in the
        constraints only, then in the objective only. With a grey box PyNumero sorts them by name
        instead. Call `refresh` afterwards.
        """
        if _has_grey_box(self.compiled):
            self.free = _by_name(self.compiled, self.free)
        else:
            in_rows, in_goal = (
                np.isin(self.free, RowSet(self.compiled.translator, rows).hessian_slots)
                for rows in (self.rows, [self.compiled.objective])
            )
            self.free = self.free[np.lexsort((~in_goal, ~in_rows))]
        self.columns[self.free] = np.arange(len(self.free))

    def refresh(self, exact_hessian: bool) -> None:
        compiled = self.compiled
        self.values = compiled.translator.values()
        if unset := np.flatnonzero(np.isnan(self.values) & (self.columns < 0)).tolist():
            name = compiled.translator.sources[unset[0]].name
            raise UnsupportedModelError(f"'{name}' is fixed but has no value. Set one.")
        lower, upper = compiled.variable_bounds()
        self.bounds = lower[self.free], upper[self.free]
        # As in Pyomo's other interfaces, a variable without a value starts at zero.
        self.values = np.where(np.isnan(self.values), np.clip(0.0, lower, upper), self.values)
        goal = compiled.objective.source
        self.sign = -1.0 if goal is not None and goal.sense == pyo.maximize else 1.0
        self.boxes = [ForeignBox(*box, self.values) for box in compiled.foreign_boxes]
        self.has_hessian = exact_hessian and all(box.has_hessian for box in self.boxes)

        self._starts = len(self.rows) + np.cumsum([0] + [len(box.names) for box in self.boxes])
        zeros = np.zeros(self._starts[-1] - len(self.rows))
        low, high = row_bounds(self.rows)
        self.constraint_bounds = np.concatenate([low, zeros]), np.concatenate([high, zeros])
        # A call's row is `output - function`, and PyNumero writes a grey box's the other way.
        turned = [isinstance(row.source, tuple) for row in self.rows]
        self.row_signs = np.append(np.where(turned, -1.0, 1.0), np.ones(len(zeros)))
        self._lay_out_patterns()
        self._x = np.array([np.nan])  # equal to no point
        self.move_to(self.values[self.free])

    def broken_constant(self, tolerance: float) -> Constraint | None:
        """A constraint without free variables that does not hold, if there is one."""
        bodies = self._constants.residuals(self.values[None])[0]
        lower, upper = row_bounds(self.constant_rows)
        broken = np.flatnonzero(~((bodies >= lower - tolerance) & (bodies <= upper + tolerance)))
        return self.constant_rows[broken[0]].source if len(broken) else None

    def natural_scaling(self) -> list[tuple[Component, float]]:
        """(component, factor) pairs that bring values and slopes at the present point near 1."""
        widths = self.bounds[1] - self.bounds[0]
        sizes = np.where(np.isfinite(widths) & (widths > 0), widths, np.fmax(np.abs(self._x), 1.0))
        rows, columns = self.jacobian_pattern
        steepest = np.zeros(len(self.constraint_bounds[0]))
        with np.errstate(all="ignore"):
            np.maximum.at(steepest, rows, np.abs(self.jacobian(self._x)) * sizes[columns])
        components = self.variable_sources()
        components += [*self.constraint_sources(), self.compiled.objective.source]
        scales = [*sizes, *steepest, max(abs(self.objective(self._x)), 1.0)]
        return [
            (component, float(1 / scale))
            for component, scale in zip(components, scales, strict=True)
            if hasattr(component, "ctype") and 0 < scale < np.inf
        ]

    def variable_sources(self) -> list[Var | None]:
        """By column: a Var, or None for a helper."""
        return [self.compiled.variables.get(slot) for slot in self.free.tolist()]

    def constraint_sources(self) -> list[RowSource]:
        """By row: a Constraint, (grey-box block, name), or None for a helper's definition."""
        boxed = [(box.block, name) for box in self.boxes for name in box.names]
        return [row.source for row in self.rows] + boxed

    @staticmethod
    def name_of(source: RowSource) -> str:
        """The name of one of the `constraint_sources`. A grey box's rows get PyNumero's names."""
        if not isinstance(source, tuple):
            return "(a helper's definition)" if source is None else source.name
        block, name = source
        is_output = name in block.get_external_model().output_names()
        return f"{block.name}.output_constraints[{name}]" if is_output else f"{block.name}.{name}"

    def is_defined_at(self, x: np.ndarray) -> bool:
        """Whether the objective and the constraints, grey boxes apart, have values there."""
        self.move_to(x)
        return bool(np.isfinite(self._bodies()).all())

    def undefined(self) -> str:
        """A message that names what has no finite value or slope at the present point."""
        sources = [self.compiled.objective.source, *self.constraint_sources()]
        rows = np.append(np.zeros(len(self.free), dtype=int), 1 + self.jacobian_pattern[0])
        with np.errstate(all="ignore"), suppress(ArithmeticError):  # a grey box may raise one
            values = np.append(self.objective(self._x), self.constraints(self._x))
            what, culprits = "", np.flatnonzero(~np.isfinite(values))
            if not len(culprits):
                slopes = np.append(self.gradient(self._x), self.jacobian(self._x))
                what, culprits = "a derivative of ", rows[~np.isfinite(slopes)]
            if named := [sources[i] for i in culprits if sources[i] is not None]:
                name = self.name_of(named[0])
                return (
                    f"A function or derivative is NaN or infinite: {what}'{name}'. "
                    "Bound its variables, or start them elsewhere."
                )
        return "A function or derivative is NaN or infinite"

    def objective(self, x: np.ndarray) -> float:
        self.move_to(x)
        return self.sign * (self._bodies()[0] + sum(box.objective() for box in self.boxes))

    def constraints(self, x: np.ndarray) -> np.ndarray:
        self.move_to(x)
        boxed = [box.residuals(self.values) for box in self.boxes]
        return self.row_signs * np.concatenate([self._bodies()[1:], *boxed])

    def gradient(self, x: np.ndarray) -> np.ndarray:
        self.move_to(x)
        own = self._set.jacobian_rows == 0
        by_slot = np.zeros(len(self.values))
        by_slot[self._set.jacobian_slots[own]] = self._entries()[own]
        for box in self.boxes:
            np.add.at(by_slot, box.inputs, box.gradient())
        return self.sign * by_slot[self.free]

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        self.move_to(x)
        entries = np.concatenate([self._entries(), *(box.jacobian() for box in self.boxes)])
        return self.row_signs[self.jacobian_pattern[0]] * entries[self._in_jacobian]

    def hessian(self, x: np.ndarray, factor: float, multipliers: np.ndarray) -> np.ndarray:
        self.move_to(x)
        self._entries()
        own, *boxed = np.split(self.row_signs * multipliers, self._starts[:-1])
        entries = [self._set.hessian(self.values, np.append(self.sign * factor, own))]
        for box, weights in zip(self.boxes, boxed, strict=True):
            entries.append(box.hessian(self.sign * factor, weights))
        return np.concatenate(entries)[self._in_hessian]

    def get_primals(self) -> np.ndarray:
        return self._x.copy()

    def _lay_out_patterns(self) -> None:
        rows = [self._set.jacobian_rows - 1]
        rows += [self._starts[i] + box.jacobian_rows for i, box in enumerate(self.boxes)]
        parts: list[RowSet | ForeignBox] = [self._set, *self.boxes]
        row = np.concatenate(rows)
        column = self.columns[np.concatenate([part.jacobian_slots for part in parts])]
        self._in_jacobian = (row >= 0) & (column >= 0)
        self.jacobian_pattern = row[self._in_jacobian], column[self._in_jacobian]
        pairs = [part.hessian_slots for part in parts] if self.has_hessian else []
        row, column = self.columns[np.concatenate([np.empty((2, 0), dtype=int), *pairs], axis=1)]
        self._in_hessian = (row >= column) & (column >= 0)
        self.hessian_pattern = row[self._in_hessian], column[self._in_hessian]

    def move_to(self, x: np.ndarray) -> None:
        if not np.array_equal(x, self._x):
            self.values[self.free] = x
            self._known: dict[str, np.ndarray] = {}
            for box in self.boxes:
                box.move_to(self.values)
            self._x = x.copy()

    def _bodies(self) -> np.ndarray:
        if "bodies" not in self._known:
            self._known["bodies"] = self._set.residuals(self.values[None])[0]
        return self._known["bodies"]

    def _entries(self) -> np.ndarray:
        if "entries" not in self._known:
            order = 2 if self.has_hessian else 1
            self._known["entries"] = self._set.linearise(self.values[None], order)[1][0]
        return self._known["entries"]


def _free_slots(compiled: CompiledModel) -> Slots:
    """In the order of their declaration or, as PyNumero has it with a grey box, of their names."""
    slots, sources = np.flatnonzero(compiled.translator.is_free), compiled.translator.sources
    if compiled.foreign_boxes:
        return _by_name(compiled, slots)
    if _has_grey_box(compiled):  # a step's model, which is made too often to sort it unasked
        return slots
    declared = compiled.block.component_data_objects(pyo.Var)
    place = {id(variable): i for i, variable in enumerate(declared)}
    return slots[np.argsort([place.get(id(sources[s]), len(place)) for s in slots], kind="stable")]


def _by_name(compiled: CompiledModel, slots: Slots) -> Slots:
    return slots[np.argsort([str(compiled.translator.sources[slot]) for slot in slots])]


def _has_grey_box(compiled: CompiledModel) -> bool:
    ours = any(isinstance(row.source, tuple) for row in compiled.rows)
    return ours or bool(compiled.foreign_boxes)
