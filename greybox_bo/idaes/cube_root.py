"""IDAES's compiled `cbrt` as algebra, where its library is not installed.

Heat exchangers and evaporators call it for the mean temperature difference.
"""

from contextlib import ExitStack

import pyomo.environ as pyo
from pyomo.core.base.external import AMPLExternalFunction, ExternalFunction

from greybox_bo.nlp.types import Expression


def supply(undo: ExitStack) -> None:
    """Until `undo` closes, a call of that function gives its formula."""
    if "__call__" not in vars(AMPLExternalFunction):
        AMPLExternalFunction.__call__ = _call
        undo.callback(delattr, AMPLExternalFunction, "__call__")


def _call(function: AMPLExternalFunction, *arguments: Expression) -> Expression:
    if function._library is not None or function._function != "cbrt":
        return ExternalFunction.__call__(function, *arguments)
    (x,), (unit,) = arguments, function.get_arg_units() or [None]
    if unit is not None:
        x = x / unit
    root = pyo.Expr_if(x < 0, -1, 1) * abs(x) ** (1 / 3)
    return root if function.get_units() is None else root * function.get_units()
