"""What has been learned of the laws and constants, as tables."""

from typing import Any

import numpy as np
import pandas as pd

from greybox_bo.errors import ProblemError
from greybox_bo.intake.points import as_array
from greybox_bo.study.state import State


def parameters(state: State) -> pd.DataFrame:
    names, estimates, covariance = _constants(state)
    return pd.DataFrame({"estimate": estimates, "std": np.sqrt(np.diag(covariance))}, index=names)


def correlations(state: State) -> pd.DataFrame:
    names, _, covariance = _constants(state)
    stds = np.sqrt(np.diag(covariance))
    with np.errstate(invalid="ignore"):
        return pd.DataFrame(covariance / np.outer(stds, stds), index=names, columns=list(names))


def closest(state: State) -> list[str]:
    """For each parameter, the one whose error is most correlated with its own, in words."""
    table = correlations(state).fillna(0.0)
    if len(table) < 2:
        return [""] * len(table)
    partners = (table.abs() - 2 * np.eye(len(table))).idxmax()
    return [f"{other} ({table.loc[name, other]:+.2f})" for name, other in partners.items()]


def predicted(state: State, name: str, inputs: Any) -> pd.DataFrame:
    """See `Study.predict_law`."""
    benches = state.problem.benches
    if state.laws is None or not isinstance(name, str) or name not in benches:
        advice = (
            f"Use one of {list(benches)}." if benches else "Declare one among its intermediates."
        )
        raise ProblemError(f"the problem has no law {name!r}. {advice}")
    points, index = as_array(benches[name], inputs)
    state.take_note()
    mean, _, std = state.laws.alone(name, points)
    table = {}
    for i, output in enumerate(benches[name].y_names):
        table[f"{output}_mean"], table[f"{output}_std"] = mean[:, i], std[:, i]
    return pd.DataFrame(table, index=index)


def _constants(state: State) -> tuple[pd.Index, np.ndarray, np.ndarray]:
    names = [constant.var.name for constant in state.problem.prepared.constants]
    index = pd.Index(names, name="parameter", dtype=str)
    if state.laws is None:
        return index, np.empty(0), np.empty((0, 0))
    state.take_note()
    return index, *state.laws.constants()
