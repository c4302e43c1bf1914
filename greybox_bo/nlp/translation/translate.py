"""Pyomo expressions to CasADi expressions over one vector of slots."""

import math
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from functools import partial, reduce

import casadi as ca
import numpy as np
import pyomo.core.expr as pe
import pyomo.environ as pyo
from pyomo.core.base.external import AMPLExternalFunction, ExternalFunction

from greybox_bo.errors import UnsupportedModelError
from greybox_bo.nlp.differences import Bounds
from greybox_bo.nlp.expressions import Memo, fold
from greybox_bo.nlp.maps import ExternalCall, SmoothMap, argument_bounds
from greybox_bo.nlp.translation import edges
from greybox_bo.nlp.translation.domains import Domains
from greybox_bo.nlp.translation.symbols import Translated, binary, plus, symbolic, times, unary
from greybox_bo.nlp.types import Clones, Component, Expression, Node

_UNARY: dict[str, Callable[[Translated], ca.SX]] = {
    name: partial(unary, getattr(ca, f"OP_{name.upper()}"))
    for name in (
        *("exp", "log", "sqrt", "ceil", "floor"),
        *("sin", "cos", "tan", "asin", "acos", "atan"),
        *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
    )
}
_UNARY |= {"abs": partial(unary, ca.OP_FABS), "log10": lambda a: ca.log10(symbolic(a))}


def _compare(strict: bool, left: Translated, right: Translated) -> ca.SX:
    return ca.SX(left) < right if strict else ca.SX(left) <= right


# Looked up along a node's base classes, which covers the NPV_ and linear variants.
_OPERATORS: dict[type, Callable[[Node, list[Translated]], Translated]] = {
    pe.SumExpression: lambda node, a: reduce(plus, a or [0.0]),
    pe.ProductExpression: lambda node, a: times(*a),
    pe.DivisionExpression: lambda node, a: binary(ca.OP_DIV, *a),
    pe.PowExpression: lambda node, a: binary(ca.OP_POW, *a),
    pe.NegationExpression: lambda node, a: -a[0],
    pe.UnaryFunctionExpression: lambda node, a: _UNARY[node.getname()](a[0]),
    pe.Expr_ifExpression: lambda node, a: ca.if_else(*(ca.SX(v) for v in a)),
    pe.numeric_expr.MaxExpression: lambda node, a: reduce(ca.fmax, a),
    pe.numeric_expr.MinExpression: lambda node, a: reduce(ca.fmin, a),
    pe.InequalityExpression: lambda node, a: _compare(node.strict, *a),
    pe.RangedExpression: lambda node, a: ca.logic_and(*map(_compare, node.strict, a, a[1:])),
    pe.EqualityExpression: lambda node, a: ca.eq(symbolic(a[0]), a[1]),
}


@dataclass(eq=False)
class Call:
    """outputs = function(inputs), as slot numbers."""

    function: SmoothMap
    inputs: list[int]
    outputs: list[int]


class Translator:
    """Gives every Var and mutable Param a slot, and expressions a CasADi form over the slots.

    CasADi cannot see into an `ExternalFunction`. Its arguments and its result get helper slots,
    tied by `definitions` (residuals that vanish) and by `calls`.
    """

    def __init__(self) -> None:
        self.sources: list[Node] = []  # by slot: the Var, the Param, or a helper's expression
        self.symbols: list[ca.SX] = []
        self._column = ca.SX.sym("v", 16)  # the symbols, and spare ones; it doubles when full
        self.is_free: list[bool] = []
        self.definitions: list[ca.SX] = []
        self.calls: list[Call] = []
        self.named: list[tuple[Node, Expression]] = []  # named Expressions, and their contents
        self.bounded: list[tuple[Node, tuple[Bounds, ...]]] = []  # external calls, and their bounds
        self.steep: list[Node] = []  # the nodes with a slope from `edges`
        self._varying: set[int] = set()  # the ids of the nodes that hold a free variable
        self.domains = Domains(self._varying)
        self._slots: dict[int, int] = {}
        self._slot_by_symbol: dict[int, int] = {}
        self._external: dict[Hashable, ExternalCall] = {}
        self._memo: Memo = {}
        self._owner: Component  # of the expression that is being translated

    def slot(self, component: Node) -> int:
        """The slot of a Var or a mutable Param, new if need be."""
        if id(component) not in self._slots:
            free = component.is_variable_type() and not component.fixed
            self._slots[id(component)] = self._new_slot(component, free)
        return self._slots[id(component)]

    def slots_in(self, expression: ca.SX) -> list[int]:
        return [self._slot_by_symbol[s.element_hash()] for s in ca.symvar(expression)]

    def stack(self, slots: Iterable[int]) -> ca.SX:
        """The symbols of these slots as a column."""
        return self._column.nz[list(map(int, slots))]

    def translate(self, expression: Expression, owner: Component) -> ca.SX:
        """`owner` is the component to blame for what cannot be translated."""
        self._owner = owner
        return symbolic(fold(expression, self._leaf, self._combine, self._memo))

    def for_clone(self, clones: Clones) -> "Translator":
        """One that has already translated the clones of these nodes, to the same slots.

        There must be no `calls`.
        """
        other = Translator()
        other.sources = [clones.get(id(source), source) for source in self.sources]
        other.symbols, other.is_free = self.symbols.copy(), self.is_free.copy()
        other._column, other._slot_by_symbol = self._column, self._slot_by_symbol.copy()
        other._slots = {id(source): slot for slot, source in enumerate(other.sources)}
        named = (clones.get(id(node), node) for node, _ in self.named)
        other.named = [(node, node.expr) for node in named]
        other.steep = [clones[id(node)] for node in self.steep if id(node) in clones]
        ids = {key: id(clones[key]) for key in self._memo.keys() & clones.keys()}
        other._memo = {new: (clones[old], self._memo[old][1]) for old, new in ids.items()}
        other._varying.update(ids[key] for key in self._varying & ids.keys())
        other.domains.take_over(self.domains, ids)
        return other

    def forget_nodes(self) -> None:
        """Free what is kept for each node, which is most of a translation's objects."""
        self._memo, self._varying = {}, set()
        self.domains = Domains(self._varying)

    def values(self) -> np.ndarray:
        """The model's present values by slot; NaN where there is none."""
        return np.array([_value(source) for source in self.sources], dtype=float)

    def _new_slot(self, source: Node, free: bool) -> int:
        slot = len(self.sources)
        self.sources.append(source)
        self.is_free.append(free)
        if slot == self._column.numel():
            self._column = ca.vertcat(self._column, ca.SX.sym(f"v{slot}", slot))
        self.symbols.append(self._column.nz[slot])
        self._slot_by_symbol[self.symbols[slot].element_hash()] = slot
        return slot

    def _leaf(self, node: Node) -> Translated:
        if node.is_variable_type() or (node.is_parameter_type() and not node.is_constant()):
            if self.is_free[slot := self.slot(node)]:
                self._varying.add(id(node))
            return self.symbols[slot]
        return pyo.value(node)

    def _combine(self, node: Node, args: list[Translated]) -> Translated:
        if not self._varying.isdisjoint(map(id, node.args)):
            self._varying.add(id(node))
            self.domains.visit(node, args)
            if (guarded := edges.with_finite_slope(node, args)) is not None:
                self.steep.append(node)
                return guarded
        if node.is_named_expression_type():
            if node.expr is None:
                raise UnsupportedModelError(
                    f"Expression '{node.name}', used in '{self._owner.name}', is empty. Set it."
                )
            self.named.append((node, node.expr))
            return args[0]
        if isinstance(node, pe.ExternalFunctionExpression):
            return self._call(node, args)
        for kind in type(node).__mro__:
            if kind in _OPERATORS:
                return _OPERATORS[kind](node, args)
        raise UnsupportedModelError(
            f"'{self._owner.name}' contains a {type(node).__name__}, which has no place in a "
            "smooth NLP. Rewrite it with algebraic operators, or deactivate it."
        )

    def _call(self, node: Node, args: list[Translated]) -> Translated:
        if isinstance(node._fcn, AMPLExternalFunction):
            _load(node._fcn, self._owner)
        template = tuple(None if isinstance(a, ca.SX) else a for a in args)
        if None not in template:
            return pyo.value(node)
        inputs = []
        for source, argument in zip(node.args, args, strict=True):
            if isinstance(argument, ca.SX):
                inputs.append(self._new_slot(source, free=True))
                self.definitions.append(self.symbols[inputs[-1]] - argument)
        bounds = argument_bounds(node)
        self.bounded.append((node, bounds))
        key = (id(node._fcn), template, bounds)
        function = self._external.setdefault(key, ExternalCall(node._fcn, template, bounds))
        result = self._new_slot(node, free=True)
        self.calls.append(Call(function, inputs, [result]))
        return self.symbols[result]


def _load(function: ExternalFunction, owner: Component) -> None:
    """Check that an AMPL function can be called. Pyomo loads its library only at the first call."""
    name, library = function._function, function._library
    if library is None:
        cause = "its library is None, which is how IDAES reports that idaes-extensions is missing"
    else:
        try:
            if not function._known_functions:
                function.load_library()
        except (OSError, AttributeError) as error:  # the latter: it is no AMPL library
            cause = f"its library '{library}' does not load ({error})"
        else:
            if name in function._known_functions:
                return
            cause = f"its library '{library}' has only {sorted(function._known_functions)}"
    raise UnsupportedModelError(
        f"ExternalFunction '{function.name}', used in '{owner.name}', cannot call '{name}': "
        f"{cause}. Install a library that has it, or write the function in algebra or in Python."
    )


def _value(source: Node) -> float:
    try:
        value = source(exception=False) if not source.is_variable_type() else source.value
        return math.nan if value is None else float(value)
    except (ArithmeticError, ValueError, TypeError, RuntimeError):  # AMPL functions raise the last
        return math.nan
