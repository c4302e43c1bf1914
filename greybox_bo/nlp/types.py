"""Names for what Pyomo gives no static type, so that a signature says what it takes."""

from typing import Any, TypeAlias

import numpy as np
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlockData
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import NumericValue
from pyomo.core.pyomoobject import PyomoObject

Block: TypeAlias = BlockData  # a whole model too
GreyBox: TypeAlias = ExternalGreyBoxBlockData
Component: TypeAlias = ComponentBase  # of any kind, indexed or not
Var: TypeAlias = VarData  # one scalar, as are the next two
Constraint: TypeAlias = ConstraintData
Objective: TypeAlias = ObjectiveData
Expression: TypeAlias = NumericValue  # any Pyomo algebra, down to a Var or a plain number
Node: TypeAlias = PyomoObject  # an operator or a leaf of an expression, but no plain number
Clones: TypeAlias = dict[int, Node]  # the parts of a cloned model, by the ids of their originals
Numeric: TypeAlias = np.ndarray | Expression  # in a formula that serves both NumPy and Pyomo
Slots: TypeAlias = np.ndarray  # whole numbers: places in a translated model's vector of values
BoundArrays: TypeAlias = tuple[np.ndarray, np.ndarray]  # lower and upper
IpoptOptions: TypeAlias = dict[str, Any]  # a value that is no number is passed on as its text
