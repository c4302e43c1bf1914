"""BoTorch and random search as contenders, with `ask` and `tell` like a study."""

import operator
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

import greybox_bo as gbo
from benchmarks.problems import Case
from greybox_bo.problem.problem import compiled

SAMPLES, RESTARTS, RAW_SAMPLES = 128, 10, 512
# Two settings in BoTorch's favour. With its defaults (a learned noise, a softness of 1e-3) it
# stalls short of the optimum on these exact problems.
NOISE = 1e-9  # of the data's variance
CONSTRAINT_SOFTNESS = 1e-5


class UnitBox:
    """Between the decisions and the unit box, which is logarithmic where the case says so."""

    def __init__(self, case: Case) -> None:
        self.problem = case.problem()
        self.names = [variable.name for variable in self.problem.decisions]
        self.bounds = np.array([variable.bounds for variable in self.problem.decisions], float).T
        self.logged = np.isin(np.arange(len(self.names)), case.logged)
        self.lower, upper = np.log(self.bounds, out=self.bounds.copy(), where=self.logged)
        self.width = upper - self.lower

    def unit(self, x: dict[str, float]) -> np.ndarray:
        point = np.array([x[name] for name in self.names])
        return (np.log(point, out=point, where=self.logged) - self.lower) / self.width

    def point(self, unit: np.ndarray) -> np.ndarray:
        point = self.lower + self.width * unit
        return np.clip(np.exp(point, out=point, where=self.logged), *self.bounds)

    def named(self, unit: np.ndarray) -> dict[str, float]:
        return dict(zip(self.names, self.point(unit).tolist(), strict=True))


class RandomSearch:
    def __init__(self, case: Case, seed: int) -> None:
        self._box, self._rng = UnitBox(case), np.random.default_rng([seed, 1])

    def ask(self) -> dict[str, float]:
        return self._box.named(self._rng.random(len(self._box.names)))

    def tell(self, x: dict[str, float], y: dict[str, float]) -> gbo.Evaluation:
        return self._box.problem.evaluate(x, y)


class CompositeLogEI:
    """BoTorch's default GP for each intermediate, on all decisions, and qLogEI of the white box."""

    def __init__(self, case: Case, seed: int) -> None:
        import botorch  # noqa: F401  (now, so that no step is charged for it)
        import torch

        torch.set_num_threads(1)
        torch.manual_seed(seed)
        warnings.simplefilter("ignore")
        self._box = UnitBox(case)
        self._problem = problem = self._box.problem
        white = compiled(problem).white
        self._feasible_y = torch.tensor(np.array(white.bounds)[:, white.y])
        self._white_box = torch_white_box(problem)
        self._limits = len(white.limits) - len(white.y_bounds)
        self._x: list[list[float]] = []
        self._y: list[list[float]] = []
        self._gains: list[tuple[float, bool]] = []

    def tell(self, x: dict[str, float], y: dict[str, float]) -> gbo.Evaluation:
        result = self._problem.evaluate(x, y)
        self._x.append(self._box.unit(x).tolist())
        self._y.append([y[v.name] for v in self._problem.intermediates])
        self._gains.append(
            (-compiled(self._problem).white.sign * result.objective, result.feasible)
        )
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

        lower, width = torch.tensor(self._box.lower), torch.tensor(self._box.width)
        x, y = (torch.tensor(data, dtype=torch.float64) for data in (self._x, self._y))
        noise = NOISE * y.var(dim=0).expand_as(y)
        model = SingleTaskGP(x, y, train_Yvar=noise)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        latest: list[Any] = []  # BoTorch gives constraints no X, so the objective computes them too

        def gain(samples: Any, X: Any) -> Any:
            inside = torch.clamp(samples, self._feasible_y[0] + 1e-12, self._feasible_y[1])
            scaled = zip((lower + width * X).unbind(-1), self._box.logged, strict=True)
            inputs = [*(u.exp() if logged else u for u, logged in scaled), *inside.unbind(-1)]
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
        return self._box.named(point.numpy())


def torch_white_box(problem: gbo.Problem) -> Callable[[list[Any]], list[Any]]:
    """[*x, *y] -> [cost, *limits] for an explicit white box.

    Constants are folded and shared terms computed once, so it is as lean as hand-written code.
    """
    import torch

    white = compiled(problem).white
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
    for limit in (limit for i, limit in enumerate(white.limits) if i not in white.y_bounds):
        body = everything[limit.body] if isinstance(limit.body, int) else limit.body.body
        outputs.append(limit.sign * (body - limit.bound))
    result = ca.substitute(ca.vertcat(*outputs), everything, values)
    # The only comparisons are the tests of a row's domain, which BoTorch need not pay for.
    symbolic = {op: lambda *_: ca.SX(0) for op in (ca.OP_NOT, ca.OP_LT, ca.OP_LE)}
    symbols = stack(inputs)
    untested = _interpreter(symbols, result, lambda op: symbolic.get(op, partial(_symbolic, op)))
    result = ca.vertcat(*untested(ca.vertsplit(symbols)))

    operations: dict[int, Any] = {
        **{ca.OP_ADD: operator.add, ca.OP_SUB: operator.sub, ca.OP_NEG: operator.neg},
        **{ca.OP_MUL: operator.mul, ca.OP_DIV: operator.truediv, ca.OP_INV: torch.reciprocal},
        **{ca.OP_POW: operator.pow, ca.OP_CONSTPOW: operator.pow, ca.OP_SQ: torch.square},
        **{ca.OP_EXP: torch.exp, ca.OP_LOG: torch.log, ca.OP_SQRT: torch.sqrt},
        **{ca.OP_SIN: torch.sin, ca.OP_COS: torch.cos, ca.OP_TANH: torch.tanh},
        ca.OP_TWICE: lambda a: 2 * a,
    }
    return _interpreter(symbols, result, operations.__getitem__)


def _symbolic(op: int, *arguments: Any) -> ca.SX:
    return (ca.SX.unary if len(arguments) == 1 else ca.SX.binary)(op, *map(ca.SX, arguments))


def _interpreter(
    symbols: ca.SX, result: ca.SX, operation: Callable[[int], Any]
) -> Callable[[list[Any]], list[Any]]:
    """`result` as a function of `symbols`, with `operation(code)` for each of CasADi's steps."""
    f = ca.Function("white_box", [symbols], [result], {"cse": True})
    program = [
        (f.instruction_id(k), f.instruction_input(k), f.instruction_output(k))
        for k in range(f.n_instructions())
    ]
    constants = {
        k: f.instruction_constant(k) for k, (op, _, _) in enumerate(program) if op == ca.OP_CONST
    }

    def run(arguments: list[Any]) -> list[Any]:
        work: list[Any] = [None] * f.sz_w()
        results: list[Any] = [None] * result.numel()
        for k, (op, reads, writes) in enumerate(program):
            if op == ca.OP_OUTPUT:
                results[writes[1]] = work[reads[0]]
            elif op in (ca.OP_INPUT, ca.OP_CONST):
                work[writes[0]] = constants[k] if op == ca.OP_CONST else arguments[reads[1]]
            else:
                work[writes[0]] = operation(op)(*(work[i] for i in reads))
        return results

    return run
