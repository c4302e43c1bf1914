"""What a study keeps from one revision to the next. It only saves time, or repeats in the log."""

from greybox_bo.acquisition.method import Method, model_options
from greybox_bo.analysis.diagnostics import Notes
from greybox_bo.analysis.estimates import Estimator
from greybox_bo.analysis.scatter import Scatter
from greybox_bo.errors import SolverError
from greybox_bo.estimation.fit import Ladder
from greybox_bo.model.fit import Fitter
from greybox_bo.model.hybrid import Compiled
from greybox_bo.observations.confirmation import Confirmations
from greybox_bo.observations.solutions import Solutions
from greybox_bo.optimise import diagnostics
from greybox_bo.optimise.external import PyomoSolver, external_solver
from greybox_bo.problem.whitebox.plant import CompiledProblem
from greybox_bo.rules.search import default_rule


class Workspace:
    def __init__(self, problem: CompiledProblem, method: Method, solver: PyomoSolver) -> None:
        self.solver = solver
        self.method, self.rule = method, default_rule(method.kappa, bool(problem.goals))
        self.external, self.diagnostics = external_solver(solver), diagnostics.Diagnostics()
        if problem.readings and self.external and self.external.form == "algebra":
            raise SolverError(
                "a Law or a Parameter needs a solver that takes grey boxes. Leave `solver` out, "
                "or use 'cyipopt'."
            )
        self.fitter, self.estimator = Fitter(problem, model_options(method)), Estimator(problem)
        self.solutions, self.confirmations = Solutions(problem), Confirmations(problem)
        self.scatter = [Scatter(i) for i in range(len(problem.intermediates))]
        self.notes = Notes(problem.intermediates, self.scatter)
        self.compiled: Compiled = {}
        self.ladder = Ladder(problem, method.nu) if problem.readings else None
