"""A program whose kinks are taken apart into pieces, each smooth where its conditions hold."""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import NamedTuple

import pyomo.core.expr as pe
import pyomo.environ as pyo
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.core.expr.numvalue import native_types
from pyomo.core.expr.visitor import identify_variables

from greybox_bo.nlp.expressions import Memo, fold, rebuild, substitution
from greybox_bo.nlp.types import Expression, Node, Var


class Condition(NamedTuple):
    """`left relation right`, where the relation is "<", "<=" or "=="."""

    left: Expression
    relation: str
    right: Expression


class Piece(NamedTuple):
    conditions: tuple[Condition, ...]
    value: Expression


class Kink(NamedTuple):
    """`output` is a Var that has the value of the piece whose conditions hold."""

    output: Var
    pieces: list[Piece]


class Row(NamedTuple):
    lower: float
    body: Expression
    upper: float


Region = tuple[int, ...]  # a piece of each kink


class Program(NamedTuple):
    """Minimise `cost`. The `variables` are scaled so that a change of 1 is moderate."""

    variables: list[Var]
    cost: Expression
    rows: list[Row]
    kinks: list[Kink]  # each after those that it reads

    def move_to(self, values: Iterable[float]) -> None:
        """Give the variables these values."""
        for variable, value in zip(self.variables, values, strict=True):
            variable.set_value(value, skip_validation=True)

    def within(self, region: Region) -> tuple["Program", list[Condition]]:
        """The smooth program with these pieces in the place of the kinks, and their conditions."""
        values: list[tuple[Var, Expression]] = []
        conditions = []
        for kink, number in zip(self.kinks, region, strict=True):
            inline, piece = substitution(values), kink.pieces[number]
            conditions += [Condition(inline(a), sign, inline(b)) for a, sign, b in piece.conditions]
            values.append((kink.output, inline(piece.value)))
        inline = substitution(values)
        rows = [Row(lower, inline(body), upper) for lower, body, upper in self.rows]
        return Program(self.variables, inline(self.cost), rows, []), conditions

    def present_region(self) -> Region:
        """The region in which the variables' values lie. Also sets each kink's output."""
        region = []
        for kink in self.kinks:
            misses = [max(map(_violation, piece.conditions)) for piece in kink.pieces]
            region.append(misses.index(min(misses)))
            kink.output.set_value(value_of(kink.pieces[region[-1]].value), skip_validation=True)
        return tuple(region)


def _violation(condition: Condition) -> float:
    gap = value_of(condition.left - condition.right)
    return abs(gap) if condition.relation == "==" else gap


def is_number(expression: Expression) -> bool:
    return type(expression) in native_types


def value_of(expression: Expression) -> float:
    """The expression's value, or NaN if it has none."""
    return _guarded(pyo.value, expression, False)


def _guarded(function: Callable[..., float], *arguments: object) -> float:
    try:
        return float(function(*arguments))
    except (ArithmeticError, ValueError, TypeError):  # the last: None, or a complex number
        return math.nan


class _Test(NamedTuple):
    """A comparison, as the ways in which it holds and those in which it fails."""

    holds: list[tuple[Condition, ...]]
    fails: list[tuple[Condition, ...]]


class Unfolding:
    """Copies expressions with numbers worked out, and with a new Var for each kink that is left.

    `leaf` gives a number or an expression for each Var and Param. The kinks are `abs`, `Expr_if`,
    and Pyomo's nodes for a maximum and a minimum.
    """

    def __init__(self, leaf: Callable[[Node], Expression]) -> None:
        self._leaf = leaf
        self._memo: Memo = {}
        self._kinks: dict[int, Kink] = {}  # by the id of the output
        self.has_staircase = False  # a `floor` or a `ceil` was met, whose pieces are not listed

    def __call__(self, expression: Expression) -> Expression:
        return fold(expression, self._leaf, self._combine, self._memo)

    def define(self, variable: Node, value: Expression) -> None:
        """Replace `variable` by `value` in all later copies."""
        self._memo[id(variable)] = variable, value

    def kinks_in(self, expressions: Iterable[Expression]) -> list[Kink]:
        """The kinks that these copies depend on, each after the ones that it reads."""
        reached = self._reached(expressions)
        return [kink for key, kink in self._kinks.items() if key in reached]

    def free_in(self, expressions: Iterable[Expression]) -> set[int]:
        """The ids of the Vars that these copies depend on, apart from the kinks' outputs."""
        return self._reached(expressions) - self._kinks.keys()

    def _reached(self, expressions: Iterable[Expression]) -> set[int]:
        seen: set[int] = set()
        stack = list(expressions)
        while stack:
            for variable in identify_variables(stack.pop()):
                if id(variable) not in seen and id(variable) in self._kinks:
                    stack += contents(self._kinks[id(variable)])
                seen.add(id(variable))
        return seen

    def _combine(self, node: Node, args: list[Expression]) -> Expression | _Test:
        if node.is_named_expression_type():
            return args[0]
        if all(map(is_number, args)):
            return _guarded(node._apply_operation, args)
        if isinstance(node, pe.Expr_ifExpression):
            return self._either(*args)
        if isinstance(node, pe.InequalityExpression):
            return _ordered(args, [node.strict])
        if isinstance(node, pe.RangedExpression):
            return _ordered(args, node.strict)
        if isinstance(node, pe.EqualityExpression):
            return _equal(*args)
        if isinstance(node, MaxExpression | MinExpression):
            result, *others = args
            for other in others:
                pair = [other, result] if isinstance(node, MaxExpression) else [result, other]
                result = self._either(_ordered(pair, [False]), result, other)
            return result
        if isinstance(node, pe.UnaryFunctionExpression) and node.getname() == "abs":
            return self._either(_ordered([0, args[0]], [False]), args[0], -args[0])
        if isinstance(node, pe.UnaryFunctionExpression) and node.getname() in ("floor", "ceil"):
            self.has_staircase = True
        if isinstance(node, pe.SumExpression):
            return sum(args)
        if isinstance(node, pe.ProductExpression):
            is_zero = any(is_number(factor) and factor == 0 for factor in args)
            return 0.0 if is_zero else args[0] * args[1]
        return rebuild(node, args)

    def _either(
        self, test: Expression | _Test, then: Expression, otherwise: Expression
    ) -> Expression:
        if is_number(test):
            return then if test else otherwise
        if not isinstance(test, _Test):  # any number but zero is true
            test, then, otherwise = _equal(test, 0), otherwise, then
        pieces = []
        for ways, value in ((test.holds, then), (test.fails, otherwise)):
            kink = self._kinks.get(id(value))
            inner = [Piece((), value)] if kink is None else kink.pieces
            pieces += [
                Piece(_merged((*way, *piece.conditions)), piece.value)
                for way in ways
                for piece in inner
                if not (is_number(piece.value) and math.isnan(piece.value))
            ]
        if not pieces:
            return math.nan
        output = pyo.Var()
        output.construct()
        self._kinks[id(output)] = Kink(output, pieces)
        return output


def contents(kink: Kink) -> list[Expression]:
    """Every expression in the kink's conditions and values."""
    sides = [side for piece in kink.pieces for c in piece.conditions for side in (c.left, c.right)]
    return sides + [piece.value for piece in kink.pieces]


def _ordered(terms: list[Expression], strict: Sequence[bool]) -> _Test:
    """The test that each term is below the next."""
    steps = list(zip(terms, strict, terms[1:], strict=False))
    holds = tuple(Condition(a, "<" if is_strict else "<=", b) for a, is_strict, b in steps)
    return _Test([holds], [(Condition(b, "<=" if s else "<", a),) for a, s, b in steps])


def _equal(a: Expression, b: Expression) -> _Test:
    return _Test([(Condition(a, "==", b),)], [(Condition(a, "<", b),), (Condition(b, "<", a),)])


def _merged(conditions: tuple[Condition, ...]) -> tuple[Condition, ...]:
    """The conditions, with each pair a <= b and b <= a merged into a == b."""

    def key(side: Expression) -> Hashable:
        return side if is_number(side) else ("expression", id(side))

    merged: dict[tuple[Hashable, str, Hashable], Condition] = {}
    for left, relation, right in conditions:
        reverse = key(right), "<=", key(left)
        if relation == "<=" and reverse in merged:
            merged[reverse] = Condition(left, "==", right)
        else:
            merged[key(left), relation, key(right)] = Condition(left, relation, right)
    return tuple(merged.values())
