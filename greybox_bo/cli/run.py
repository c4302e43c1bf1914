"""`greybox-bo run`."""

import argparse
import json
from dataclasses import asdict

from greybox_bo.cli import answer, assignments, output, studies
from greybox_bo.cli.evaluators import evaluators
from greybox_bo.cli.progress import progress
from greybox_bo.cli.target import Target
from greybox_bo.errors import GreyboxError
from greybox_bo.intake.given import held_values
from greybox_bo.problem.problem import compiled
from greybox_bo.study.conclusion import Conclusion
from greybox_bo.study.study import session_of
from greybox_bo.tables.cases import read_cases


def run(arguments: argparse.Namespace) -> int:
    if arguments.budget is None and arguments.cost_budget is None:
        raise GreyboxError("the argument --budget is required, unless --cost-budget is given.")
    with output.stdout_to_stderr():
        target = Target(arguments.target)
        problem = target.problem()
        simulate = target.simulate()
        case = assignments.given(compiled(problem), arguments.given)
        given = read_cases(compiled(problem), arguments.cases) if arguments.cases else case
        study = studies.open_or_create(problem, arguments)
        interrupted = False
        try:
            pool = evaluators(target, arguments.workers, arguments.scheduler, arguments.timeout)
            with pool as where, progress(study, arguments.budget, case) as callback:
                limits = {n: vars(arguments)[n] for n in ("budget", "cost_budget", "tolerance")}
                where |= {"simulate": simulate} if where["simulate"] is target else {}
                study.optimize(callback=callback, given=given, **limits, **where)
        except KeyboardInterrupt:
            interrupted = True
    with session_of(study).working() as present:
        state = present.given(held_values(present.problem, case))
        result = output.result(state.best) | output.front(state)
        paragraphs = [output.summary(state)]
        recommended = None
        if state.has_unit_runs and not interrupted:
            with output.stdout_to_stderr():
                conclusion = Conclusion(state)
                paragraphs += answer.recommended(state, conclusion)
            recommended = conclusion.answer and conclusion.answer.recommendation
            result["recommendation"] = recommended and asdict(recommended)
        print(json.dumps(result) if arguments.json else "\n\n".join(paragraphs))
        is_served = arguments.cases and any(s.feasible for s in state.solutions.values())
        has_answer = state.pareto or recommended or is_served
    if interrupted:
        raise KeyboardInterrupt
    return 0 if has_answer else 1
