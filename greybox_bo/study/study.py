"""`Study`: ask, tell, and what has been learned."""

import copy
import math
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import closing, nullcontext
from typing import Any, Self

import pandas as pd

from greybox_bo.acquisition.method import Method, whole_number
from greybox_bo.acquisition.methods import resolve
from greybox_bo.analysis.recommendation import Recommendation
from greybox_bo.analysis.stopping import checked_tolerance
from greybox_bo.errors import ProblemError, StudyError
from greybox_bo.intake.given import held_values
from greybox_bo.model.export import plain_model
from greybox_bo.nlp.types import Block
from greybox_bo.optimise.external import PyomoSolver
from greybox_bo.problem.declaration import is_number
from greybox_bo.problem.diagnosis import listing
from greybox_bo.problem.problem import Problem, compiled, evaluation
from greybox_bo.problem.whitebox.plant import NO_BLACK_BOX
from greybox_bo.rules.search import acquisition_model
from greybox_bo.run.budget import Amount
from greybox_bo.run.schedule import Schedule
from greybox_bo.run.workers import Workers
from greybox_bo.store.database import Database
from greybox_bo.study import laws, predictions
from greybox_bo.study.corrections import Difference, differences
from greybox_bo.study.display import as_html
from greybox_bo.study.progress import progress_bar
from greybox_bo.study.runner import Runner, Simulate, checked_functions
from greybox_bo.study.session import Session
from greybox_bo.study.state import State
from greybox_bo.study.sweep import sweep
from greybox_bo.study.trial import Trial, history, tally
from greybox_bo.study.workspace import Workspace

Given = Mapping[str, Any] | None


class Study:
    """A search for the best decisions of a `Problem`, with the record of all its trials.

    Let `optimize` call your simulator, or run the experiments yourself with `ask` and `tell`. In a
    notebook, a study shows as a table of its best and latest trials.

    A study in memory can be copied and pickled. One in a file is opened again instead.

    Args:
        problem: what to optimise.
        method: how the next point is chosen: "bois", "opbo", "mcbo", "sbo", or an object with
            options, such as `BOIS(kappa=2)`.
        seed: a whole number that makes the suggestions repeatable. A stored study remembers its
            first one.
        storage: a file to create or resume. Without one, or with ":memory:", the study lives in
            memory.
        solver: another Pyomo solver for the steps, or its name, such as "cyipopt" or "ipopt". By
            default, the IPOPT that comes with the package.

    Raises:
        StudyError: if `problem` is no `Problem`, the method is unknown, or the seed is no whole
            number of at least 0.
        SolverError: if `solver` is not available.
        StorageError: if the file is no study, or one of another problem. It is left untouched.

    Examples:
        Find the most profitable temperature, when only a simulator knows the conversion.

        >>> import math
        >>> import pyomo.environ as pyo
        >>> import greybox_bo as gbo
        >>> m = pyo.ConcreteModel()
        >>> m.T, m.conversion = pyo.Var(bounds=(300, 400)), pyo.Var(bounds=(0, 1))
        >>> m.profit = pyo.Objective(expr=200 * m.conversion - (m.T - 300), sense=pyo.maximize)
        >>> problem = gbo.Problem(m, decisions=[m.T], intermediates=[m.conversion])
        >>> def simulate(x):
        ...     return {"conversion": 1 - math.exp((300 - x["T"]) / 20)}
        >>> best = gbo.Study(problem, seed=0).optimize(simulate, budget=10)
        >>> round(best.x["T"]), round(best.objective)
        (346, 134)
    """

    def __init__(
        self,
        problem: Problem,
        method: str | Method = "bois",
        *,
        seed: int | None = None,
        storage: str | os.PathLike[str] | None = None,
        solver: PyomoSolver = None,
    ) -> None:
        if not isinstance(problem, Problem):
            raise StudyError(
                f"expected a Problem, got {type(problem).__name__}. "
                "Make one with Problem(model, decisions, intermediates)."
            )
        seed = None if seed is None else whole_number("seed", seed, 0)
        self._open(problem, resolve(method), seed, solver, storage, None)

    @property
    def problem(self) -> Problem:
        """The problem that is being optimised. To change it, open the file with the new one."""
        return self._problem

    @problem.setter
    def problem(self, _: Problem) -> None:
        raise StudyError(
            "a study's problem cannot be replaced. Open its file with the new one, as in "
            "Study(problem, storage=...), or tell a new study this one's history as a table."
        )

    @property
    def method(self) -> Method:
        """The method that chooses the points. Set it to a name or an object to change it."""
        return self._session.workspace.method

    @method.setter
    def method(self, method: str | Method) -> None:
        self._session.use(resolve(method))

    def ask(self, *, given: Given = None) -> dict[str, float]:
        """Suggest the next point to run. It is a pending trial until you `tell` its result.

        Args:
            given: by name, conditions that differ from the present ones, or decisions to hold.

        Returns:
            The decisions and any conditions, by name. A `Choice` has one of its options.

        Raises:
            SearchExhausted: if every point of a finite space has been tried, or if the problem has
                a `caution` and no point is safe enough.

        Examples:
            With `problem` and `simulate` from the example of `Study`:

            >>> study = gbo.Study(problem, seed=0)
            >>> x = study.ask()
            >>> list(x), study.pending == [x]
            (['T'], True)
            >>> study.tell(x, simulate(x)).status
            'complete'
        """
        return self.ask_batch(1, given=given)[0]

    def ask_black_box(self, name: str | None = None, *, given: Given = None) -> Trial:
        """Suggest the next run of one black box alone. It is pending until you `tell` its result.

        Args:
            name: which black box. By default, the one that teaches most for its cost.
            given: as for `ask`.

        Returns:
            The pending trial. Run its `black_box` at its `inputs`, and then call
                `tell(trial.inputs, outputs, trial=trial)`.

        Raises:
            ProblemError: if the problem has no such `BlackBox`.
            StudyError: if the method is `SBO`, or an intermediate of no black box has not been
                measured yet.
            SearchExhausted: if no new run is left.
        """
        session, problem = self._session, self._session.problem
        if not (names := [problem.scope(name).name] if name else list(problem.black_boxes)):
            raise ProblemError(NO_BLACK_BOX)
        return session.review(session.ask_batch(1, names, given)[0].number)

    def ask_batch(self, n: int, *, given: Given = None) -> list[dict[str, float]]:
        """Suggest several points to run side by side. Each is pending until told.

        Args:
            n: how many points.
            given: as for `ask`. All the points have these values.

        Returns:
            The points, each as `ask` gives it. There are fewer than `n` if no more are left.

        Raises:
            StudyError: if `n` is no whole number of at least 0.
            SearchExhausted: if not even one point is left.
        """
        records = self._session.ask_batch(whole_number("n", n, 0), [""], given)
        return [self._session.problem.labelled(record.x) for record in records]

    def tell(
        self,
        x: Mapping[str, float],
        y: Mapping[str, float | None],
        *,
        trial: int | Trial | None = None,
        std: Mapping[str, float | None] | None = None,
        partial: bool = False,
        note: str | None = None,
        black_box: str | None = None,
    ) -> Trial:
        """Record the intermediates that were measured at a point, asked for or not.

        If `x` is a pending point, to the digits written, the result goes to that trial. Nothing
        that a trial holds is ever replaced by a later `tell`.

        Args:
            x: the decisions as they were run, by name; or the inputs of a black box run alone. A
                condition that is left out is that of the pending trial, or else the present one.
            y: the intermediates by name. NaN or None for one that the trial still lacks makes it
                a failure, whose other results are kept and learned from. Further numbers and
                texts are kept as the trial's `others`.
            trial: the pending trial that this answers, whatever `x` was really run.
            std: by name, the standard deviation of a reading's own error. For that reading it takes
                the place of the intermediate's `noise`.
            partial: whether `y` may lack some intermediates. The trial then stays pending until
                later calls have added them.
            note: a remark on the run.
            black_box: the name of the one that was run alone, if the names in `x` leave it open.

        Returns:
            The trial as it now stands.

        Raises:
            ProblemError: if a name is missing or a value is no number.
            StudyError: if `trial` already holds other values. `amend` corrects those.

        Examples:
            With `problem` from the example of `Study`, tell a run that was made last year:

            >>> study = gbo.Study(problem)
            >>> trial = study.tell({"T": 320}, {"conversion": 0.6}, note="old catalyst")
            >>> trial.number, trial.status, round(trial.objective, 1)
            (0, 'complete', 100.0)
        """
        recorder = self._session.recorder
        return self._session.review(recorder.tell(x, y, std, trial, partial, note, black_box))

    def tell_failure(
        self,
        x: Mapping[str, float],
        reason: object = "",
        *,
        trial: int | Trial | None = None,
        black_box: str | None = None,
    ) -> Trial:
        """Record that a run failed. Later points avoid it, unless chance is to blame.

        Args:
            x: the decisions as they were run, by name.
            reason: why it failed.
            trial: the pending trial that this answers. Any results that it has are kept.
            black_box: the name of the one that was run alone, at the inputs `x`.

        Returns:
            The failed trial.

        Raises:
            ProblemError: if a name is missing or a value is no number.
            StudyError: if there is no such `trial`, or it has finished in another way.
        """
        return self._session.review(
            self._session.recorder.tell_failure(x, reason, trial, black_box)
        )

    def tell_table(
        self,
        source: pd.DataFrame | str | os.PathLike[str],
        *,
        decimal: str | None = None,
        encoding: str | None = None,
        sheet: str | None = None,
        partial: bool = False,
        amend: bool = False,
    ) -> list[Trial]:
        """Record the runs in a table: all of them or none. Rows that were told before are skipped.

        Args:
            source: a DataFrame, or the path of a CSV, TSV or xlsx file.
            decimal: "." or ",", for a file in which a number like 1,234 reads two ways.
            encoding: of a text file that is not Unicode, such as "cp1251".
            sheet: the worksheet, if several hold a table.
            partial: whether the table may lack the columns of some intermediates.
            amend: whether a row that differs from its finished trial corrects it. Otherwise such
                a table is refused. `corrections` lists what changed.

        Returns:
            The trials that are new, newly finished or corrected.

        Raises:
            StudyError: if the table cannot be read, lacks a column, or contradicts a finished
                trial. The message names the cell or the cause.
        """
        from greybox_bo.tables.rows import read_rows  # loads openpyxl, which is slow

        options = {"decimal": decimal, "encoding": encoding, "sheet": sheet}
        rows = read_rows(self._session.problem, source, partial=partial, **options)
        return self._session.tell_rows(rows, amend)

    def amend(
        self,
        trial: int | Trial,
        *,
        x: Mapping[str, float] | None = None,
        y: Mapping[str, float | None] | None = None,
        std: Mapping[str, float | None] | None = None,
        note: str | None = None,
    ) -> Trial:
        """Correct a trial. Its earlier values stay in the file, and `corrections` shows them.

        Args:
            trial: the trial, or its number. A retracted one counts again once `x` or `y` is given.
            x: the decisions that were wrong, by name, with their right values.
            y: the same for intermediates and other results. None takes that one reading out.
            std: the same for the readings' own errors.
            note: replaces the trial's note.

        Returns:
            The trial as it now stands.

        Raises:
            StudyError: if there is no such trial, it has no result to correct, or nothing is given.
            ProblemError: if a name is unknown or a value is no finite number.

        Examples:
            With `problem` from the example of `Study`:

            >>> study = gbo.Study(problem)
            >>> trial = study.tell({"T": 304}, {"conversion": 0.81})
            >>> study.amend(trial, y={"conversion": 0.18}).y
            {'conversion': 0.18}
        """
        return self._session.review(self._session.recorder.amend(trial, x, y, std, note))

    def retract(self, trial: int | Trial, reason: object = "") -> Trial:
        """Take a trial out of what is learned, ranked and counted. Its values stay in the file.

        Args:
            trial: the trial, or its number.
            reason: why it is not to be trusted.

        Returns:
            The retracted trial.

        Raises:
            StudyError: if there is no such trial, or it has no result. Use `abandon` for that.
        """
        return self._session.review(self._session.recorder.retract([trial], reason)[0])

    def abandon(self, trial: int | Trial | Mapping[str, float]) -> None:
        """Set aside a pending point, or a failure that says nothing about its point.

        Args:
            trial: the trial, its number, or a pending point.

        Raises:
            StudyError: if the trial is complete, or there is none. Use `retract` for a result.
        """
        self._session.recorder.abandon([trial])

    def model_was_corrected(self, trials: Iterable[int | Trial] | None = None) -> list[Trial]:
        """State that the model has changed because it was wrong, and that the plant is the same.

        Runs whose inputs the change has moved get those that today's model gives them, and are
        results again. Their earlier inputs stay in the file.

        Args:
            trials: the trials, or their numbers, if only some were run on today's plant.

        Returns:
            The trials that this has changed.

        Raises:
            StudyError: if there is no such trial.
        """
        numbers = None if trials is None else self._session.recorder.numbers(trials)
        moved = self._session.accept_the_model(numbers)
        with self._session.working() as state:
            return [state.trial(number) for number in moved]

    def optimize(
        self,
        simulate: Simulate | Mapping[str, Simulate],
        budget: int | None = None,
        *,
        given: Given | Callable[[], Given] | Sequence[Given] | pd.DataFrame = None,
        executor: Any = None,
        workers: int = 1,
        callback: Callable[[Trial], object] | None = None,
        tolerance: float | None = None,
        timeout: float | None = None,
        cost_budget: float | None = None,
        progress: bool = False,
    ) -> Trial | None:
        """Run the simulator at one suggested point after another, until the budget is spent.

        Pending points come first, unless another thread or live process has them. If the callback
        or a step raises, the evaluations that are running are stored first. Ctrl-C leaves them
        pending. Without a `timeout`, a point that has been cut off three times is a failed trial.

        Args:
            simulate: takes {decision: value} and returns {intermediate: value}. An exception,
                None or NaN is a failed trial. Or a dict with a function for each `BlackBox`, which
                takes {input: value} and returns {output: value}. Each call is then a trial, and
                the last few confirm the best point if the budget leaves room for that.
            budget: the number of finished trials that the study is to hold. Failed and earlier
                trials count, and so do those that other runs are evaluating.
            given: as for `ask`. Or a function without arguments that returns such a dict before
                each run, to follow a plant that drifts. Or a list of dicts or a DataFrame: cases,
                all of which the runs are to serve. Pending points of other cases stay pending.
            executor: where the evaluations run: an `Executor` or a Dask `Client`. By default, on
                threads.
            workers: how many evaluations run at once.
            callback: is called with each `Trial` as it finishes.
            tolerance: stop sooner, once `remaining_gain()` is within this share of the best
                objective's size, such as 0.01. Evaluations that are running are waited for.
            timeout: seconds for one evaluation. It is then ended, with every process that it
                started, and is a failed trial. Each worker runs a copy of `simulate` in a child
                process, whose start-up does not count. `math.inf` gives the child processes
                without a limit, so that a crash is a failed trial.
            cost_budget: the total in the black boxes' `cost`, beside `budget` or in its place. A
                run of the whole plant costs their sum.
            progress: whether to show a bar with the number of trials and the best objective. It is
                a widget in a notebook that has ipywidgets, and otherwise text on standard error.

        Returns:
            The best feasible trial, or None if there is none. It is for the case that was `given`
                last, and after a list of cases for the present conditions. With several objectives
                it is always None, and `pareto` has the answer.

        Raises:
            StudyError: if there is no budget of either kind, or an argument is out of its range.
            SimulationError: if `simulate` keeps failing, returns the wrong names, or cannot be
                sent to a child process.

        Examples:
            With `problem` and `simulate` from the example of `Study`. A second call carries on
            where the first stopped:

            >>> study = gbo.Study(problem, seed=0)
            >>> best = study.optimize(simulate, budget=4)
            >>> best = study.optimize(simulate, budget=10)
            >>> len(study.trials), round(best.x["T"])
            (10, 346)
        """
        if (tolerance := checked_tolerance(tolerance)) is not None:
            self._require_one_objective("tolerance=")
        session, workers = self._session, whole_number("workers", workers, 1)
        functions, total = checked_functions(session.problem, simulate), _total(budget, cost_budget)
        schedule = Schedule(session.problem, given)
        if tolerance is not None and not schedule.is_one_case:
            raise StudyError(
                "tolerance= needs one case to judge. Give one dict as given=, or none."
            )
        with (
            closing(Workers(executor, workers, timeout)) as pool,
            progress_bar(session, schedule, budget, callback)
            if progress
            else nullcontext(callback) as told,
        ):
            Runner(self, session, functions, pool, told, tolerance, schedule).until(total)
        with session.working() as state:
            state.reading_diagnostics()  # no step has seen the last result
            last = state.given(schedule.last)
            if not last.pareto and (last.results or not last.solutions):
                session.workspace.diagnostics.warn_if_infeasible(last.model)
            return last.best

    @property
    def best(self) -> Trial | None:
        """The best feasible trial at the present conditions, or None.

        A run at another value of a condition that nothing learned depends on, such as a price,
        counts too. Its `x` and `objective` here are those at the present value.

        Where noise is declared or found, its `y` and `objective` are posterior estimates. Otherwise
        they rest on the mean of its replicates. `history` has the readings themselves.

        Runs of black boxes alone count only where they confirm a point: the flowsheet, solved with
        their outputs, gives each unit the inputs that it was run at.

        Raises:
            StudyError: if the problem has several objectives. Use `pareto`.
        """
        self._require_one_objective("best")
        with self._session.working() as state:
            return state.best

    @property
    def pareto(self) -> list[Trial]:
        """The feasible trials that no other beats in every objective, by number.

        With noise, their values are posterior estimates, as those of `best` are.
        """
        with self._session.working() as state:
            return state.pareto

    def recommend(self, *, given: Given = None) -> Recommendation:
        """Find the best feasible point according to the GPs. It may not have been run.

        It has the best predicted objective among the points that keep each uncertain limit with
        a probability of 0.95, or of the problem's `caution`. Where the model offers nothing
        better that can be trusted, it is the best trial's point. A warning says so if that keeps
        the limits only by an estimate, and with a lower probability.

        Args:
            given: as for `ask`. A warning says so if the values lie beyond those of all runs.

        Returns:
            The point, with its predicted objective and the standard deviation of that. Its `limits`
                has each limit's value, chance and price, and `load_into` fills your model.

        Raises:
            StudyError: if no trial is complete, if nothing is known or predicted to be feasible, or
                if the problem has several objectives.
        """
        self._require_one_objective("recommend()")
        with self._session.working() as state:
            return copy.deepcopy(_in_case(state, given).answer.recommendation)

    def sweep(self, cases: Any) -> pd.DataFrame:
        """Find the recommendation for each of many cases, with no new run.

        Args:
            cases: each has conditions, or decisions to hold, by name. Give a list of dicts, a
                DataFrame, or the path of a CSV, TSV or xlsx file.

        Returns:
            A row for each case, with its values, the other decisions, `objective`, `objective_std`
                and `status`. That is "ok", or says "beyond the data", "limits in doubt" or "no
                feasible point". With the last, the decisions and the objective are NaN.

        Raises:
            ProblemError: if a name or a value cannot be given.
            StudyError: if no trial is complete, or the problem has several objectives.
        """
        self._require_one_objective("sweep()")
        with self._session.working() as state:
            return sweep(state, cases)

    def remaining_gain(self) -> float:
        """Estimate how much better than `best` the optimum may plausibly be.

        Plausible means within about two standard deviations of the GPs, and more for one that is
        rough or has few readings. Pending points do not count.

        Returns:
            The gain, in the objective's unit. It is never negative, and infinite while no trial is
                feasible, or some intermediate or option has too few readings to tell.

        Raises:
            StudyError: if the problem has several objectives.
        """
        self._require_one_objective("remaining_gain()")
        with self._session.working() as state:
            return state.remaining_gain

    @property
    def trials(self) -> list[Trial]:
        """Every trial, in the order of their numbers."""
        with self._session.working() as state:
            return state.trials()

    @property
    def pending(self) -> list[dict[str, float]]:
        """The points that were asked for and not yet told in full; of a black box, its inputs."""
        with self._session.working() as state:
            return [trial.inputs or trial.x for trial in state.trials("pending")]

    @property
    def history(self) -> pd.DataFrame:
        """The trials as a table, with a row for each.

        The columns are the decisions, the intermediates, the objective or objectives, `feasible`,
        `status` and `reason`. Conditions follow the decisions, and black boxes add their name and
        inputs. The readings' own errors, other results and notes come last, if there are any. The
        values are as told or amended, never estimates, and each run is at its own conditions.
        """
        with self._session.working() as state:
            return history(state.problem, state.trials())

    @property
    def corrections(self) -> pd.DataFrame:
        """A row for each value, status or note that was amended or retracted, oldest first.

        The columns are trial, name, before, after and changed_at (UTC).
        """
        with self._session.working() as state:
            return pd.DataFrame(differences(state), columns=list(Difference._fields))

    def load_best(self, model: Block) -> None:
        """Set the variables of your model to their values in the best trial.

        Args:
            model: the Pyomo model that the problem was made from.

        Raises:
            StudyError: if no trial is feasible, or the problem has several objectives.
            ProblemError: if `model` has none of the problem's variables.
        """
        self._require_one_objective("load_best()")
        with self._session.working() as state:
            if (number := state.best_number) is None:
                raise StudyError("there is no feasible trial to load yet. Evaluate more points.")
            evaluation(state.problem, state.estimates[number]).load_into(model)

    def predict(self, points: Any, of: Any = None) -> pd.DataFrame:
        """Predict the objective and the intermediates at points that need not have been run.

        Args:
            points: the decisions by name, as a DataFrame, a list of dicts, or one dict. A slack
                needs no value: it gets its best one. A condition that is left out is the present.
            of: further quantities of the model, such as streams, duties or costs: Vars, named
                Expressions and Ports, indexed or not, or their names.

        Returns:
            A row for each point. The columns `objective_mean`, `objective_std`, `<name>_mean` and
                `<name>_std` hold means and standard deviations. Several objectives go by their
                names. A point at which the flowsheet has no solution has NaN.

        Raises:
            ProblemError: if a decision is missing or a value is no number, or if no equation
                determines something in `of`.
            StudyError: if some intermediate has not been measured yet.
        """
        with self._session.working() as state:
            return predictions.at_points(state, points, of)

    def sensitivity(self, *, given: Given = None) -> pd.DataFrame:
        """Find which decisions matter, and how far each may move from the recommendation.

        Args:
            given: as for `ask`.

        Returns:
            A row for each decision that varies. `importance` is its total Sobol index: the share
                of the predicted objective's variance over the box that it has a part in. Between
                `low` and `high`, with the others as recommended, the objective loses at most 1 %
                and the limits hold as predicted. With several objectives there is only a column of
                importances for each.

        Raises:
            StudyError: as `recommend` does with one objective.
        """
        with self._session.working() as state:
            return predictions.sensitivity(_in_case(state, given))

    def hybrid_model(self, *, given: Given = None) -> Block:
        """Make a copy of your model in which all that has been learned is plain Pyomo algebra.

        Any NLP solver takes it. It has your objective, or the first of several, and starts at the
        recommendation. Its decisions are free, except that integers and choices are fixed. The
        limits hold as predicted, with no margin. A warning is logged when a solution is loaded
        whose inputs lie beyond those of the runs.

        Args:
            given: as for `ask`. These values are fixed in the copy.

        Returns:
            A new model, names and all, with a block `learned` added. Later runs do not change it.

        Raises:
            StudyError: if some intermediate has not been measured yet.
        """
        with self._session.working() as present:
            state = _in_case(present, given)
            return plain_model(state.fitted, predictions.start(state))

    @property
    def parameters(self) -> pd.DataFrame:
        """Each `Parameter` by name, with its `estimate` and the standard deviation `std` of that.

        Before any run they are the first guess and its doubt. The log says if the readings cannot
        tell some of them apart, or if no values meet the readings.
        """
        with self._session.working() as state:
            return laws.parameters(state)

    @property
    def parameter_correlations(self) -> pd.DataFrame:
        """The correlations between the errors of the `parameters`, by name in both directions."""
        with self._session.working() as state:
            return laws.correlations(state)

    def predict_law(self, name: str, inputs: Any) -> pd.DataFrame:
        """Predict a `Law` at any inputs.

        Args:
            name: the law's.
            inputs: by their short names, as a DataFrame, a list of dicts, or one dict of numbers or
                of lists.

        Returns:
            A row for each point. The columns `<output>_mean` and `<output>_std` hold means and
                standard deviations.

        Raises:
            ProblemError: if the problem has no such law, an input is missing or no number, or the
                law's prior depends on more than its inputs.
        """
        with self._session.working() as state:
            return laws.predicted(state, name, inputs)

    def acquisition_model(self) -> Block:
        """Build the optimisation problem of a step as a Pyomo model, for you to change and solve.

        Its variables start at the best point that a step finds from the trials so far, or at the
        first observation if it finds none. That need not be what `ask` gives next: the first points
        of a study, for one, are spread over the box without any step. No trial is added.

        Returns:
            A new copy of the problem's model, names and all, with a block `acquisition` added.

        Raises:
            StudyError: if there is no observation yet.
        """
        with self._session.working() as state:
            return acquisition_model(self._session.workspace.rule, state.model, state.solver())

    def close(self) -> None:
        """Let go of the file. The trials can still be read, and nothing more can be recorded."""
        with self._session.store.lock:
            self._session.store.db.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        store = self._session.store
        where = f"in '{store.db.name}'" if store.db.file else "in memory"
        names = listing(objective for objective, _ in self._session.problem.aims)
        trials = tally(record.status for record in store.read().trials) or "no trials"
        if store.db.is_closed:
            where += ", closed"
        return f"<Study of {names} by {type(self.method).__name__}, {where}: {trials}>"

    def _repr_html_(self) -> str:
        with self._session.working() as state:
            return as_html(state, repr(self)[1:-1])

    def __getstate__(self) -> tuple[Any, ...]:
        session, db = self._session, self._session.store.db
        if db.file:
            raise StudyError(
                f"a study in a file cannot be copied or pickled: results told to the copy would "
                f"miss the file, or reach it unasked. Open Study(problem, storage='{db.name}') "
                "wherever it is needed, or copy the file."
            )
        with session.store.lock:
            db.check_writable()
            return (
                self._problem,
                self.method,
                session.seed,
                session.workspace.solver,
                None,
                db.image(),
            )

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self._open(*state)

    def _require_one_objective(self, what: str) -> None:
        if goals := self._session.problem.goals:
            raise StudyError(
                f"{what} needs one objective, and this problem has {len(goals)}. Use study.pareto "
                "for the trials on the front, study.predict for other points, and "
                "problem.evaluate(trial.x, trial.y).load_into(model) to load one."
            )

    def _open(
        self,
        problem: Problem,
        method: Method,
        seed: int | None,
        solver: PyomoSolver,
        path: str | os.PathLike[str] | None,
        image: bytes | None,
    ) -> None:
        self._problem = problem
        workspace = Workspace(compiled(problem), method, solver)  # first: a mistake creates no file
        db = Database(path)
        try:
            if image is not None:
                db.restore(image)
            self._session = Session(workspace, db, seed)
        except BaseException:
            db.close()
            raise


def session_of(study: Study) -> Session:
    """The side of a study that the command and the report use."""
    return study._session


def _in_case(state: State, given: Given) -> State:
    return state.given(held_values(state.problem, given))


def _total(budget: Any, cost: Any) -> Amount:
    if cost is not None and not (is_number(cost) and 0 <= cost < math.inf):
        raise StudyError(f"cost_budget={cost!r} must be a finite number, at least 0.")
    if budget is None and cost is None:
        raise StudyError("optimize needs a limit. Give budget=, the number of trials in all.")
    runs = math.inf if budget is None else whole_number("budget", budget, 0)
    return Amount(runs, math.inf if cost is None else cost)
