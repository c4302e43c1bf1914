"""Names for what Pyomo and CasADi give no static type, so that a signature says what it takes."""

from typing import TypeAlias

import casadi as ca
import numpy as np
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import NumericValue

Block: TypeAlias = BlockData  # a whole model too
Component: TypeAlias = ComponentBase  # of any kind, indexed or not
Var: TypeAlias = VarData  # one scalar, as are the next two
Constraint: TypeAlias = ConstraintData
Objective: TypeAlias = ObjectiveData
Expression: TypeAlias = NumericValue  # any Pyomo algebra, down to a Var or a plain number
Symbolic: TypeAlias = ca.SX
Slots: TypeAlias = np.ndarray  # whole numbers: places in a translated model's vector of values
