"""Scaling factors for IPOPT: the model's own, and those that its derivatives suggest."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from pyomo.core.base.suffix import SuffixFinder

from greybox_bo.nlp.solver.full_space import FullSpaceNlp
from greybox_bo.nlp.translation.compiled import RowSource
from greybox_bo.nlp.types import IpoptOptions, Var

LARGEST_GRADIENT = 100.0  # IPOPT's default for nlp_scaling_max_gradient
SMALLEST_SHRINK = 1e-8  # and for nlp_scaling_min_value


class Factors(NamedTuple):
    objective: float
    variables: np.ndarray
    constraints: np.ndarray


def from_suffixes(nlp: FullSpaceNlp, missing: float = 1.0) -> Factors:
    """Read the `scaling_factor` suffixes. A component that has no factor gets `missing`."""
    finder = SuffixFinder("scaling_factor")

    def factor(component: Var | RowSource) -> float:
        found = finder.find(component) if hasattr(component, "ctype") else None
        return missing if found is None else float(found)

    variables = [factor(variable) for variable in nlp.variable_sources()]
    constraints = [[factor(row.source) for row in nlp.rows]]
    constraints += [list(box.scaling_factors()) for box in nlp.boxes]
    objective = factor(nlp.compiled.objective.source)
    return Factors(objective, np.array(variables), np.concatenate(constraints))


def with_gradients_capped(nlp: FullSpaceNlp, given: Factors, options: IpoptOptions) -> Factors:
    """IPOPT's gradient-based scaling at the present point, on top of the given factors."""
    largest = float(options.get("nlp_scaling_max_gradient", LARGEST_GRADIENT))
    smallest = float(options.get("nlp_scaling_min_value", SMALLEST_SHRINK))
    x, (rows, columns) = nlp.get_primals(), nlp.jacobian_pattern
    steepest = np.zeros(len(given.constraints) + 1)
    with np.errstate(all="ignore"):
        with suppress(ArithmeticError):  # from a grey box; IPOPT will meet it again
            np.maximum.at(steepest, rows, np.abs(nlp.jacobian(x) / given.variables[columns]))
            steepest[-1] = np.abs(nlp.gradient(x) / given.variables).max(initial=0)
        factors = np.append(given.constraints, given.objective)
        shrink = np.nan_to_num(largest / np.abs(factors * steepest), nan=1.0)
    factors *= np.clip(shrink, smallest, 1.0)
    return Factors(float(factors[-1]), given.variables, factors[:-1])
