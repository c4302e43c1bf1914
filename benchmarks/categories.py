"""The GP's kernel for choices against plain one-hot columns, on a table of real experiments.

The table is imported as it is. Its columns of text become choices, and the result is predicted by
five-fold cross-validation, three times over. Both GPs have the same folds and default settings.
"""

import logging
import zlib
from functools import partial, update_wrapper
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from sklearn.model_selection import RepeatedKFold

import greybox_bo as gbo
from benchmarks import harness


def imported(path: Path, decisions: list[str], result: str) -> pd.DataFrame:
    table = pd.read_csv(path).query("`" + result + "` != 'DATA'")
    m, declared = pyo.ConcreteModel(), []
    for name in decisions:
        values = pd.to_numeric(table[name], errors="coerce")
        if values.isna().any():
            m.add_component(name, pyo.Var(sorted(set(table[name])), domain=pyo.Binary))
            declared.append(gbo.Choice(m.component(name)))
        else:
            m.add_component(name, pyo.Var(bounds=(values.min(), values.max())))
            declared.append(m.component(name))
    m.add_component(result, y := pyo.Var())
    m.most = pyo.Objective(expr=y, sense=pyo.maximize)
    study = gbo.Study(gbo.Problem(m, declared, [y]))
    study.tell_table(path)
    return study.history[[*decisions, result]]


def error(x: np.ndarray, y: np.ndarray, choices: list[list[int]], name: str, kernel: str) -> float:
    """The root mean square. `name` tells the results of one table from those of another."""
    categories = choices if kernel == "choices" else []
    errors = [
        gbo.GaussianProcess(categories=categories).fit(x[train], y[train]).predict(x[test])
        - y[test]
        for train, test in RepeatedKFold(n_splits=5, n_repeats=3, random_state=0).split(x)
    ]
    return float(np.sqrt(np.mean(np.hstack(errors) ** 2)))


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("table", type=Path, help="a CSV file")
    parser.add_argument("result", help="the column to predict")
    parser.add_argument("decisions", nargs="+", help="the columns to predict it from")
    given = parser.parse_args()
    logging.getLogger("greybox_bo").setLevel(logging.ERROR)
    history = imported(given.table, given.decisions, given.result).iloc[:: 4 if given.quick else 1]
    y, columns = history.pop(given.result).to_numpy(), pd.get_dummies(history, prefix_sep="=")
    x, names = columns.to_numpy(dtype=float), [name.partition("=")[0] for name in columns]
    groups = (np.flatnonzero(np.equal(names, name)).tolist() for name in given.decisions)
    choices = [group for group in groups if len(group) > 1]
    print(f"{len(y)} runs, and choices of {[len(group) for group in choices]} options")
    name = f"{given.table.stem}-{zlib.crc32(x.tobytes() + y.tobytes()):x}"
    function = update_wrapper(partial(error, x, y, choices), error)
    jobs, out = [(name, "choices"), (name, "one-hot")], harness.folder(given, "categories")
    for (_, kernel), found in harness.run_jobs(function, jobs, out, given.jobs).items():
        print(f"{kernel}: root mean square error {found:.4g}")


if __name__ == "__main__":
    main()
