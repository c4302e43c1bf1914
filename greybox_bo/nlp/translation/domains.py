"""Where a Pyomo expression has no value, as a CasADi condition of its own.

The translated expression cannot be trusted to say so. CasADi rewrites x/x as 1, also long after the
translation, and floating-point arithmetic makes 0 of exp(log(0)), where Python raises an error.
"""

from collections.abc import Callable, Hashable
from functools import reduce
from typing import NamedTuple

import casadi as ca
import pyomo.core.expr as pe

from greybox_bo.nlp.expressions import evident_floor
from greybox_bo.nlp.translation.symbols import Translated, binary, plus, symbolic, template, unary
from greybox_bo.nlp.types import Expression, Node

_OUTSIDE: dict[str, Callable[[ca.SX], ca.SX]] = {
    "log": lambda a: binary(ca.OP_LE, a, 0),
    "log10": lambda a: binary(ca.OP_LE, a, 0),
    "sqrt": lambda a: binary(ca.OP_LT, a, 0),
    "asin": lambda a: ca.fabs(a) > 1,
    "acos": lambda a: ca.fabs(a) > 1,
    "acosh": lambda a: a < 1,
    "atanh": lambda a: ca.fabs(a) >= 1,
}
_OUTSIDE_POWER = template(lambda a, p: (a < 0) * (ca.floor(p) < p) + ca.logic_not(a) * (p < 0))


class _Faults(NamedTuple):
    count: ca.SX  # positive where an operation is outside its domain, else zero
    causes: frozenset[Hashable]  # the operations counted, so that a shared one counts once


class Domains:
    """Follows a translation from the leaves up. The caller keeps the nodes alive.

    Only the nodes whose ids are in `varying` hold a free variable, and so can leave a domain.
    """

    def __init__(self, varying: set[int]) -> None:
        self._varying = varying
        self._faults: dict[int, _Faults] = {}

    def outside(self, expression: Expression) -> ca.SX | None:
        """Positive where `expression` is undefined, else zero. None if it is defined everywhere."""
        faults = self._faults.get(id(expression))
        return None if faults is None else faults.count

    def take_over(self, other: "Domains", ids: dict[int, int]) -> None:
        """Take what `other` knows for clones of its nodes. `ids` leads from a node to its clone."""
        self._faults |= {ids[key]: faults for key, faults in other._faults.items() if key in ids}

    def visit(self, node: Node, args: list[Translated]) -> None:
        """Take in a varying node whose arguments were visited, and translate to `args`."""
        known = self._faults
        if isinstance(node, pe.Expr_ifExpression):
            parts = self._of_branches(node, args[0])
        else:
            parts = [known[id(a)] for a in node.args if id(a) in known]
            if own := _own_faults(node, args, self._varying):
                parts.append(own)
        if len(parts) == 1:
            known[id(node)] = parts[0]
        elif parts:
            counts, causes = [], set[Hashable]()
            for part in sorted(parts, key=lambda part: -len(part.causes)):
                if not part.causes <= causes:
                    counts.append(part.count)
                    causes |= part.causes
            known[id(node)] = _Faults(reduce(plus, counts), frozenset(causes))

    def _of_branches(self, node: Node, condition: Translated) -> list[_Faults]:
        """Only the branch that is taken must be defined."""
        test, *branches = (self._faults.get(id(a)) for a in node.args)
        parts = [test] if test else []
        if any(branches):
            counts = (ca.SX(branch.count if branch else 0) for branch in branches)
            parts.append(_Faults(ca.if_else(ca.SX(condition), *counts), frozenset([id(node)])))
        return parts


def _own_faults(node: Node, args: list[Translated], varying: set[int]) -> _Faults | None:
    if isinstance(node, pe.DivisionExpression) and id(node.arg(1)) in varying:
        count, cause = unary(ca.OP_NOT, args[1]), ("division", id(node.arg(1)))
    elif isinstance(node, pe.PowExpression):
        base, exponent = args
        if not isinstance(exponent, ca.SX) and exponent >= 0 and exponent % 1 == 0:
            return None
        count, cause = _OUTSIDE_POWER(symbolic(base), exponent), ("power", id(node))
    elif (
        isinstance(node, pe.UnaryFunctionExpression)
        and node.getname() in _OUTSIDE
        and not (node.getname() == "sqrt" and evident_floor(node.arg(0)) >= 0)
    ):
        count = _OUTSIDE[node.getname()](symbolic(args[0]))
        cause = node.getname(), id(node.arg(0))
    else:
        return None
    return None if count.is_zero() else _Faults(count, frozenset([cause]))
