"""The form that a lab fills in, with what each column is for, and what each run should give."""

import logging
import math
from collections.abc import Sequence

import numpy as np

from greybox_bo.errors import StudyError
from greybox_bo.nlp.types import Var
from greybox_bo.problem.choice import options_of
from greybox_bo.problem.units import unit_of
from greybox_bo.problem.whitebox.equations import errors_logged
from greybox_bo.problem.whitebox.plant import CompiledProblem
from greybox_bo.study.formatting import rounded, unit
from greybox_bo.study.state import State
from greybox_bo.study.trial import Table, Trial, form, headings
from greybox_bo.tables.entry import BLACK_BOX, PREDICTED, note_column
from greybox_bo.tables.lab_sheet import Field

logger = logging.getLogger(__name__)

MOST_LEVELS = 30  # of a number, for a drop-down
OWN_FIELDS = {
    "trial": Field("identifies the run", "Leave it as it is, and blank for a run that you add."),
    BLACK_BOX: Field("identifies the run", "The unit to run alone."),
    "status": Field("write", "Only if the run gave no result.", options=("failed", "abandoned")),
    "reason": Field("write", "Why the run failed."),
}
NOTE = Field("write", "Anything worth keeping with the run.")
MEAN = Field("predicted", "What the model expects. It is not read back.")
STD = Field("predicted", "One standard deviation of that.")

Prediction = dict[str, tuple[float, float]]  # by name: a mean and its deviation


def lab_form(state: State, trials: Sequence[Trial]) -> tuple[Table, list[Field]]:
    """The `form`, always with a column for notes, and with the predictions last."""
    problem, table = state.problem, form(state.problem, trials)
    if (note := note_column(problem.columns)) != table[0][-1]:
        table = [[*row, None if i else note] for i, row in enumerate(table)]
    titles = dict(zip(problem.columns, headings(problem)[-len(problem.columns) :], strict=True))
    known = OWN_FIELDS | {title: _field(problem, name) for name, title in titles.items()}
    fields = [known[str(title)] for title in table[0][:-1]] + [NOTE]
    predictions = _predictions(state, trials)
    titles |= {objective.name: objective.name for objective, _ in problem.aims}
    for name, title in titles.items():
        if any(name in prediction for prediction in predictions):
            fields += [MEAN, STD]
            table[0] += [f"{PREDICTED}{title}", f"{PREDICTED}{title} ±"]
            for row, prediction in zip(table[1:], predictions, strict=True):
                row += rounded(*prediction[name]) if name in prediction else (None, None)
    return table, fields


def _field(problem: CompiledProblem, name: str) -> Field:
    variable = problem.columns[name]
    scopes = (problem, *problem.black_boxes.values())
    description = variable.parent_component().doc or ""
    if unit(variable) != unit_of(variable):  # the heading has IDAES's base units
        description = f"{description} [{unit(variable)}]".lstrip()
    if any(name in scope.y_names for scope in scopes):
        return Field("measure", description, _bounds(variable))
    if options := options_of(variable):
        names = [str(option) if isinstance(option, tuple) else option for option in options]
        return Field("set", description, options=names)
    if name in problem.x_names:
        domain, j = problem.domain, problem.x_names.index(name)
        if domain.is_stepped[j] and domain.counts[j] <= MOST_LEVELS:
            steps = np.outer(np.arange(domain.counts[j]), np.arange(len(domain.lower)) == j)
            levels = domain.after_steps(domain.lower, steps)[:, j].tolist()
            return Field("set", description, _bounds(variable), levels)
    return Field("set", description, _bounds(variable))


def _bounds(variable: Var) -> tuple[float | None, float | None]:
    lower, upper = (None if bound is None else float(bound) for bound in variable.bounds)
    return lower, upper


def _predictions(state: State, trials: Sequence[Trial]) -> list[Prediction]:
    """Empty ones while there is no model. Nothing that goes wrong here may cost the form."""
    with errors_logged("at the pending points"):
        try:
            found = [
                _of_one_unit(state, t) if t.black_box else _of_the_plant(state, t) for t in trials
            ]
        except StudyError as why:
            logger.info("The form has no predictions: %s", why)
        else:
            return [
                {n: pair for n, pair in one.items() if math.isfinite(sum(pair))} for one in found
            ]
    return [{} for _ in trials]


def _of_the_plant(state: State, trial: Trial) -> Prediction:
    problem, point = state.problem, state.problem.point(trial.x)
    aims = [objective.name for objective, _ in problem.aims]
    (means,), (stds,) = (part.tolist() for part in state.predicted(np.array([point])))
    wanted = {*aims, *problem.results(problem.named(point))}
    found = zip([*aims, *problem.y_names], means, stds, strict=True)
    return {name: (mean, std) for name, mean, std in found if name in wanted}


def _of_one_unit(state: State, trial: Trial) -> Prediction:
    """Where one output is an input of the next, that gets its mean."""
    problem, scope = state.problem, state.problem.scope(trial.black_box)
    point, model, found = scope.point(trial.inputs), state.fitted, {}
    if model.laws is not None and scope.name in problem.benches:
        (means,), _, (stds,) = model.laws.alone(scope.name, np.array([point]))
        return dict(
            zip(scope.y_names, zip(means.tolist(), stds.tolist(), strict=True), strict=True)
        )
    box = problem.units[scope.name]
    values = box.values(point)
    for name, i in zip(box.y_names, box.outputs, strict=True):
        if np.isfinite(inputs := values[problem.white.inputs[i]]).all():
            (mean,), (std,) = model.gps[name].predict(inputs[None], return_std=True)
            found[name], values[problem.white.y[i]] = (float(mean), float(std)), mean
    return found
