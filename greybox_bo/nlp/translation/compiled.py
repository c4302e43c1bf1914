"""A Pyomo block translated once: numbered slots, numbered rows, and the grey boxes."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from pyomo.core.base.component import ActiveComponent
from pyomo.network import Arc

from greybox_bo.errors import UnsupportedModelError
from greybox_bo.nlp.maps import MapGreyBox, argument_bounds
from greybox_bo.nlp.translation.pruning import Pruner
from greybox_bo.nlp.translation.symbols import binary, unary
from greybox_bo.nlp.translation.translate import Call, Translator
from greybox_bo.nlp.types import (
    Block,
    Clones,
    Constraint,
    Expression,
    GreyBox,
    Objective,
    Slots,
    Var,
)

_UNDERSTOOD = (pyo.Block, pyo.Constraint, pyo.Objective, pyo.Suffix, ExternalGreyBoxBlock)
# What a row stands for: a component, (grey box, output name), or None for a helper's definition.
RowSource = Constraint | Objective | tuple[GreyBox, str] | None


@dataclass(eq=False)
class Row:
    """One scalar function of the slots: algebra, or `output - function(inputs)` of a call."""

    slots: list[int]  # every slot that it reads
    variables: list[int]  # the free ones among them
    source: Any = None  # a RowSource, of which each reader knows the kind
    body: ca.SX | None = None
    gradient: ca.SX | None = None  # with respect to `variables`
    call: Call | None = None
    output: int = 0  # which of the call's outputs

    @property
    def is_constraint(self) -> bool:
        """Whether it stands for a Pyomo Constraint, as opposed to a definition of ours."""
        return getattr(self.source, "ctype", None) is pyo.Constraint

    @property
    def is_equality(self) -> bool:
        return not self.is_constraint or is_equality(self.source)


def active_parts(block: Block) -> tuple[list[Constraint], list[Objective], list[GreyBox]]:
    """The active constraints, objectives and grey-box blocks; an error for any other kind."""
    for kind in block.collect_ctypes(active=True):
        if kind in _UNDERSTOOD or not issubclass(kind, ActiveComponent):
            continue
        if found := list(block.component_data_objects(kind, active=True)):
            advice = (
                "Expand it with TransformationFactory('network.expand_arcs')"
                if kind is Arc
                else "Transform it into algebraic constraints or deactivate it"
            )
            raise UnsupportedModelError(
                f"'{found[0].name}' is an active {kind.__name__}, which is no part of an NLP. "
                f"{advice}."
            )
    inside = (pyo.Block, ExternalGreyBoxBlock)
    constraints, objectives, boxes = (
        # A Reference lists a component a second time.
        list({id(c): c for c in block.component_data_objects(kind, True, False, inside)}.values())
        for kind in (pyo.Constraint, pyo.Objective, ExternalGreyBoxBlock)
    )
    return constraints, objectives, boxes


class Original(NamedTuple):
    """The translation of the model from which another was cloned.

    The clone may gain and lose components, and its constraints and bounds may change. Which Vars
    are fixed, and what its named Expressions hold, must be as in the original.
    """

    compiled: "CompiledModel"
    clones: Clones


class CompiledModel:
    """Fixed Vars and mutable Params keep their slots, so new values need no new translation.

    An equality's row is `body - right-hand side`; an inequality's row is its body. A row is NaN
    where Pyomo cannot evaluate it.

    With `prune`, terms that the present values switch off are left out. Ask `is_current` before
    using such a translation with other values. What an `original` has translated is taken over.
    """

    def __init__(
        self, block: Block, *, prune: bool = False, original: Original | None = None
    ) -> None:
        self.block = block
        self._pruner = Pruner() if prune else None
        self._parts = constraints, objectives, boxes = active_parts(block)
        if len(objectives) > 1:
            names = ", ".join(f"'{objective.name}'" for objective in objectives)
            raise UnsupportedModelError(
                f"the model has {len(objectives)} active objectives ({names}). "
                "Deactivate all but one. A Problem also takes several, as objectives=[...]."
            )
        self._expressions = [c.expr for c in constraints + objectives]
        translator, known = Translator(), {}
        # An external call is tied to its arguments' bounds, which a clone may have changed.
        if original is not None and not original.compiled.translator.calls:
            translator = original.compiled.translator.for_clone(original.clones)
            known = original.compiled._rows_for_clone(original.clones)
        self.translator: Translator = translator
        self.rows = [known.get(id(c)) or self._constraint_row(c) for c in constraints]
        goal = objectives[0] if objectives else None
        self.objective = self._translated_row(0 if goal is None else goal.expr, goal)
        self.rows += [self._row(residual, None) for residual in translator.definitions]
        for call in translator.calls:
            self._add_call(call, [None])
        self._box_models = [_external_model(box) for box in boxes]
        self.foreign_boxes = []  # grey boxes that speak only Pyomo's one-point protocol
        for box, model in zip(boxes, self._box_models, strict=True):
            inputs = [translator.slot(v) for v in box.inputs.values()]
            outputs = [translator.slot(v) for v in box.outputs.values()]
            if isinstance(model, MapGreyBox):
                sources = [(box, name) for name in model.output_names()]
                self._add_call(Call(model.function, inputs, outputs), sources)
            else:
                self.foreign_boxes.append((box, inputs, outputs))
        self.variables: dict[int, Var] = {  # by slot, fixed ones too
            slot: source
            for slot, source in enumerate(translator.sources)
            if source.is_variable_type() and translator.slot(source) == slot
        }

    @property
    def size(self) -> int:
        return len(self.translator.sources)

    @property
    def in_use(self) -> set[int]:
        """The free slots that some row or the objective depends on, unlike z in 0 * z."""
        return {slot for row in (*self.rows, self.objective) for slot in row.variables}

    def slots(self, variables: Iterable[Var]) -> Slots:
        """The slots of these Vars. One that no row reads gets a slot now."""
        slots = []
        for variable in variables:
            slots.append(self.translator.slot(variable))
            self.variables[slots[-1]] = variable
        return np.array(slots, dtype=int)

    def is_current(self, block: Block) -> bool:
        """Whether this translation still describes `block`, values and bounds apart."""
        if block is not self.block:
            return False
        constraints, objectives, boxes = parts = active_parts(block)
        return (
            all(_same(now, then) for now, then in zip(parts, self._parts, strict=True))
            and _same([c.expr for c in constraints + objectives], self._expressions)
            and _same([_external_model(box) for box in boxes], self._box_models)
            and all(named.expr is content for named, content in self.translator.named)
            and all(v.fixed != self.translator.is_free[i] for i, v in self.variables.items())
            and all(argument_bounds(call) == then for call, then in self.translator.bounded)
            and (self._pruner is None or self._pruner.is_current())
        )

    def variable_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower and the upper bounds by slot, infinite where there is none."""
        bounds = [(None, None)] * self.size
        for slot, variable in self.variables.items():
            bounds[slot] = variable.bounds
        return _as_arrays(bounds)

    def load(self, values: np.ndarray) -> None:
        """Write values by slot into the model's free Vars."""
        for slot, variable in self.variables.items():
            if self.translator.is_free[slot]:
                variable.set_value(float(values[slot]), skip_validation=True)

    def _rows_for_clone(self, clones: Clones) -> dict[int, Row]:
        """By the id of each cloned constraint that is unchanged."""
        rows = {}
        for constraint, row, expression in zip(
            self._parts[0], self.rows, self._expressions, strict=False
        ):
            clone = clones[id(constraint)]
            if clone.expr is clones.get(id(expression)):
                rows[id(clone)] = replace(row, source=clone)
        return rows

    def _constraint_row(self, constraint: Constraint) -> Row:
        right = constraint.upper if is_equality(constraint) else None
        return self._translated_row(constraint.body, constraint, right)

    def _translated_row(
        self, expression: Expression, source: RowSource, right: Expression = None
    ) -> Row:
        if self._pruner is not None:
            expression = self._pruner(expression)
        body = self.translator.translate(expression, source)
        if right is not None:
            body = binary(ca.OP_SUB, body, self.translator.translate(right, source))
        return self._row(body, source, self.translator.domains.outside(expression))

    def _row(self, body: ca.SX, source: RowSource, outside: ca.SX | None = None) -> Row:
        """The row of `body`, which has no value where `outside` is positive."""
        guarded = body
        if outside is not None:
            guarded = binary(ca.OP_ADD, body, unary(ca.OP_SQRT, -outside))  # adds NaN or zero
        # Row by row: colouring the whole Jacobian takes quadratic time when it has a dense row
        # and a dense column, as a total cost and a decision give it.
        slots = self.translator.slots_in(guarded)
        variables = [slot for slot in slots if self.translator.is_free[slot]]
        symbols = self.translator.stack(variables)
        gradient = ca.gradient(body, symbols)
        if not gradient.is_dense():
            gradient = ca.densify(gradient)
        if outside is not None and variables:
            # A row that reads z/z is not linear in z, whatever its slope, and must not be solved
            # from its value at z = 0. A term that is always zero makes the slope say so.
            curvature = ca.jacobian_sparsity(gradient, symbols)
            restricted = set(self.translator.slots_in(outside))
            for i, slot in enumerate(variables):
                if slot in restricted and not curvature.has_nz(i, i):
                    gradient[i] += symbols[i] < -np.inf
        return Row(slots, variables, source, guarded, gradient)

    def _add_call(self, call: Call, sources: Sequence[RowSource]) -> None:
        for output, source in enumerate(sources):
            slots = [call.outputs[output], *call.inputs]
            variables = [slot for slot in slots if self.translator.is_free[slot]]
            self.rows.append(Row(slots, variables, source, call=call, output=output))


def row_bounds(rows: list[Row]) -> tuple[np.ndarray, np.ndarray]:
    return _as_arrays([(0, 0) if r.is_equality else (r.source.lb, r.source.ub) for r in rows])


def is_equality(constraint: Constraint) -> bool:
    """Whether it is an equality, or a range whose ends are the same number."""
    if constraint.equality:
        return True
    ends = constraint.lower, constraint.upper
    are_numbers = all(end is not None and end.is_constant() for end in ends)
    return are_numbers and constraint.lb == constraint.ub


def _external_model(box: GreyBox) -> object:
    if box.component("inputs") is None:
        raise UnsupportedModelError(
            f"grey-box block '{box.name}' has no model. Call set_external_model on it."
        )
    return box.get_external_model()


def _as_arrays(
    bounds: Sequence[tuple[float | None, float | None]],
) -> tuple[np.ndarray, np.ndarray]:
    lower, upper = np.array(bounds, dtype=float).reshape(-1, 2).T
    return np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)


def _same(these: Sequence[object], those: Sequence[object]) -> bool:
    return len(these) == len(those) and all(a is b for a, b in zip(these, those, strict=True))
