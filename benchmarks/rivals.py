"""The contenders that are not ours, each with `ask` and `tell` like a study."""

import operator
import warnings
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

import greybox_bo as gbo

SAMPLES, RESTARTS, RAW_SAMPLES = 128, 10, 512
# Two settings in BoTorch's favour. With its defaults (a learned noise, a softness of 1e-3) it
# stalls short of the optimum on these exact problems.
NOISE = 1e-9  # of the data's variance
CONSTRAINT_SOFTNESS = 1e-5


class RandomSearch:
    def __init__(self, problem: gbo.Problem, seed: int) -> None:
        self._problem, self._rng = problem, np.random.default_rng([seed, 1])

    def ask(self) -> dict[str, float]:
        return {v.name: self._rng.uniform(v.lb, v.ub) for v in self._problem.decisions}

    def tell(self, x: dict[str, float], y: dict[str, float]) -> gbo.Evaluation:
        return self._problem.evaluate(x, y)


class CompositeLogEI:
    """BoTorch's default GP for each intermediate, on all decisions, and qLogEI of the white box."""

    def __init__(self, problem: gbo.Problem, seed: int) -> None:
        import botorch  # noqa: F401  (now, so that no step is charged for it)
        import torch

        torch.set_num_threads(1)
        torch.manual_seed(seed)
        warnings.simplefilter("ignore")
        white, self._problem = problem._white, problem
        self._box = torch.tensor(np.array(white.bounds)[:, white.x])
        self._feasible_y = torch.tensor(np.array(white.bounds)[:, white.y])
        self._white_box, self._limits = torch_white_box(problem), len(white.limits)
        self._x: list[list[float]] = []
        self._y: list[list[float]] = []
        self._gains: list[tuple[float, bool]] = []

    def tell(self, x: dict[str, float], y: dict[str, float]) -> gbo.Evaluation:
        result = self._problem.evaluate(x, y)
        self._x.append([x[v.name] for v in self._problem.decisions])
        self._y.append([y[v.name] for v in self._problem.intermediates])
        self._gains.append((-self._problem._white.sign * result.objective, result.feasible))
        return result

    def ask(self) -> dict[str, float]:
        from gpytorch.settings import min_fixed_noise, min_variance

        with min_fixed_noise(double_value=NOISE / 10), min_variance(double_value=1e-14):
            return self._ask()

    def _ask(self) -> dict[str, float]:
        import torch
        from botorch.acquisition import GenericMCObjective, qLogExpectedImprovement
        from botorch.fit import fit_gpytorch_mll
        from botorch.models import SingleTaskGP
        from botorch.optim import optimize_acqf
        from botorch.sampling import SobolQMCNormalSampler
        from gpytorch.mlls import ExactMarginalLogLikelihood

        lower, width = self._box[0], self._box[1] - self._box[0]
        x, y = (torch.tensor(data, dtype=torch.float64) for data in (self._x, self._y))
        noise = NOISE * y.var(dim=0).expand_as(y)
        model = SingleTaskGP((x - lower) / width, y, train_Yvar=noise)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        latest: list[Any] = []  # BoTorch gives constraints no X, so the objective computes them too

        def gain(samples: Any, X: Any) -> Any:
            inside = torch.clamp(samples, self._feasible_y[0] + 1e-12, self._feasible_y[1])
            inputs = [*(lower + width * X).unbind(-1), *inside.unbind(-1)]
            latest[:] = [part.expand(samples.shape[:-1]) for part in self._white_box(inputs)]
            return -latest[0]

        feasible = [value for value, holds in self._gains if holds]
        acquisition = qLogExpectedImprovement(
            model,
            best_f=max(feasible) if feasible else min(self._gains)[0],
            sampler=SobolQMCNormalSampler(torch.Size([SAMPLES])),
            objective=GenericMCObjective(gain),
            constraints=[lambda _, i=i: latest[1 + i] for i in range(self._limits)] or None,
            eta=CONSTRAINT_SOFTNESS,
        )
        unit_box = torch.stack([torch.zeros_like(lower), torch.ones_like(lower)])
        point = optimize_acqf(acquisition, unit_box, 1, RESTARTS, RAW_SAMPLES)[0][0]
        point = torch.clamp(lower + width * point, *self._box)
        return dict(zip((v.name for v in self._problem.decisions), point.tolist(), strict=True))


def torch_white_box(problem: gbo.Problem) -> Callable[[list[Any]], list[Any]]:
    """[*x, *y] -> [cost, *limits] for an explicit white box.

    Constants are folded and shared terms computed once, so it is as lean as hand-written code.
    """
    import torch

    white = problem._white
    stack, inputs = white.compiled.translator.stack, [*white.x, *white.y]
    values = ca.SX(white.start)
    values[inputs] = stack(inputs)
    everything = stack(range(len(white.start)))
    for block in white.blocks:
        (row,), (unknown,) = block.rows, block.unknowns
        values[unknown] = 0
        step = -row.body / row.gradient[row.variables.index(unknown)]
        values[unknown] = ca.substitute(step, everything, values)
    outputs = [white.sign * white.compiled.objective.body]
    for limit in white.limits:
        body = everything[limit.body] if isinstance(limit.body, int) else limit.body.body
        outputs.append(limit.sign * (body - limit.bound))
    result = ca.substitute(ca.vertcat(*outputs), everything, values)
    f = ca.Function("white_box", [stack(inputs)], [result], {"cse": True})

    operations: dict[int, Any] = {
        **{ca.OP_ADD: operator.add, ca.OP_SUB: operator.sub, ca.OP_NEG: operator.neg},
        **{ca.OP_MUL: operator.mul, ca.OP_DIV: operator.truediv, ca.OP_INV: torch.reciprocal},
        **{ca.OP_POW: operator.pow, ca.OP_CONSTPOW: operator.pow, ca.OP_SQ: torch.square},
        **{ca.OP_EXP: torch.exp, ca.OP_LOG: torch.log, ca.OP_SQRT: torch.sqrt},
        **{ca.OP_SIN: torch.sin, ca.OP_COS: torch.cos, ca.OP_TANH: torch.tanh},
        ca.OP_TWICE: lambda a: 2 * a,
    }
    program = [
        (f.instruction_id(k), f.instruction_input(k), f.instruction_output(k))
        for k in range(f.n_instructions())
    ]
    constants = {
        k: f.instruction_constant(k) for k, (op, _, _) in enumerate(program) if op == ca.OP_CONST
    }

    def run(arguments: list[Any]) -> list[Any]:
        work: list[Any] = [None] * f.sz_w()
        results: list[Any] = [None] * len(outputs)
        for k, (op, reads, writes) in enumerate(program):
            if op == ca.OP_OUTPUT:
                results[writes[1]] = work[reads[0]]
            elif op in (ca.OP_INPUT, ca.OP_CONST):
                work[writes[0]] = constants[k] if op == ca.OP_CONST else arguments[reads[1]]
            else:
                work[writes[0]] = operations[op](*(work[i] for i in reads))
        return results

    return run
