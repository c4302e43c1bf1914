"""`Decision` and `Intermediate`, and the scalar Vars that they stand for."""

import copy
import math
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from numbers import Real
from typing import Any, NamedTuple, TypeGuard, TypeVar

import pyomo.environ as pyo
from pyomo.core.expr.numvalue import as_numeric
from pyomo.gdp import Disjunction
from pyomo.network import Port

from greybox_bo.errors import ProblemError
from greybox_bo.gp.data import Noise
from greybox_bo.gp.process import check_settings
from greybox_bo.nlp.expressions import bounds_of
from greybox_bo.nlp.types import Component, Expression, Var
from greybox_bo.problem.choice import Choice, earlier_option, options_of
from greybox_bo.problem.presence import EVERYWHERE

QUANTITIES = (pyo.Var, pyo.Expression, Port)  # what may be an intermediate
SETTINGS = (pyo.Var, pyo.Param)  # a Param only as a condition
INPUTS = (*QUANTITIES, Disjunction, pyo.Param)
SCALES = ("auto", "linear", "log")
STEP_ROUNDING = 1e-9  # of a step: a value this near to a level is on it
REACH = 0.5  # of a condition's size: how far beyond its known values its range is taken to go

Declared = TypeVar("Declared")  # such as a Decision, an Intermediate or a BlackBox


class Site(NamedTuple):
    """Marks an `Intermediate` as a law's output at one site; with no law, as a `Parameter`."""

    law: str = ""
    output: str = ""


class Decision:
    """A variable that the search sets. A bare Var stands for `Decision(var)`.

    Args:
        var: a Var with both bounds. An indexed one, a slice or a list stands for all its members.
        scale: "linear"; "log", which gives each decade the same weight and needs a positive lower
            bound; or "auto", which searches a positive range on both scales.
        step: what the equipment can set. Every suggestion is the lower bound plus a whole number
            of steps. If no decision is continuous, none is made twice. A result may still be told
            at any value.
        values: the only values that the equipment can set, in the place of an even `step`. The Var
            then needs no bounds.
        earlier: for a decision that is added to a stored study, the value that it had in the runs
            so far. To add a condition so, list this among the problem's `conditions`.
        recourse: True for a variable that the white box simply optimises once the results are
            known, such as a slack. It is no setting of a run: `ask` leaves it out, and `tell` needs
            none.

    Raises:
        ProblemError: if `var` is no Var, `scale` is unknown, or `step`, `values` or `earlier`
            holds no usable number.

    Examples:
        A thermostat that is set in steps of 5 K, and a dose that spans three decades:

        >>> import pyomo.environ as pyo
        >>> import greybox_bo as gbo
        >>> m = pyo.ConcreteModel()
        >>> m.T, m.dose = pyo.Var(bounds=(300, 400)), pyo.Var(bounds=(0.01, 10))
        >>> m.conversion = pyo.Var(bounds=(0, 1))
        >>> m.cost = pyo.Objective(expr=m.dose - 100 * m.conversion)
        >>> decisions = [gbo.Decision(m.T, step=5), gbo.Decision(m.dose, scale="log")]
        >>> gbo.Study(gbo.Problem(m, decisions, [m.conversion])).ask()["T"] % 5
        0.0
    """

    present: float | None = None  # the value, in the copy that is made of a condition
    values: tuple[float, ...] = ()

    def __init__(
        self,
        var: object,
        *,
        scale: str = "auto",
        step: float | None = None,
        values: Iterable[float] | None = None,
        earlier: float | None = None,
        recourse: bool = False,
    ) -> None:
        parts = flattened(var)
        self.var: Any = parts if is_list(var) else var  # a scalar Var in a Problem's copies
        if choices := [part for part in parts if isinstance(part, Choice)]:
            raise ProblemError(
                f"{choices[0]} needs no Decision around it. List it as it is, or as "
                f"Choice({choices[0].component.name}, earlier=...) to add it to a stored study."
            )
        members(self.var, "a decision", SETTINGS)
        if any(isinstance(part, Decision) for part in parts):
            raise ProblemError(
                f"decision '{self.name}' holds another Decision. Give each Var its settings once."
            )
        if not isinstance(scale, str) or scale not in SCALES:
            raise ProblemError(
                f"decision '{self.name}': scale={scale!r} is unknown. "
                "Use 'auto', 'linear' or 'log'."
            )
        if step is not None and not is_positive_number(step):
            raise ProblemError(
                f"decision '{self.name}': step={step!r} is no positive number. Give one in the "
                "variable's units, or leave `step` out."
            )
        if earlier is not None and not (is_number(earlier) and math.isfinite(earlier)):
            raise ProblemError(
                f"decision '{self.name}': earlier={earlier!r} is no finite number. Give the value "
                "that it had in the earlier runs, in the variable's units."
            )
        if values is not None:
            levels = listed(values)
            if not levels or not all(is_number(v) and math.isfinite(v) for v in levels):
                raise ProblemError(
                    f"decision '{self.name}': values={values!r} is no list of finite numbers. Give "
                    "one such as [1, 2, 5, 10]; for names, use a Choice."
                )
            if step is not None:
                raise ProblemError(f"decision '{self.name}' has both step and values. Give one.")
            self.values = tuple(sorted(set(map(float, levels))))
        self.scale = scale
        self.step = None if step is None else float(step)
        self.recourse = bool(recourse)
        self.earlier = None if earlier is None else float(earlier)

    @property
    def name(self) -> str:
        """The name of the Var, or the names of the Vars."""
        parts = [self.var] if is_component(self.var) else members(self.var, "a decision", SETTINGS)
        return ", ".join(part.name for part in parts)

    @property
    def range(self) -> tuple[float, float]:
        """The bounds of a scalar Var; for an integer, the whole numbers just within them."""
        if self.values:
            return self.values[0], self.values[-1]
        lower, upper = self.var.bounds
        if self.present is not None and not options_of(self.var):
            lower, upper = likely_range(self.present, self.present, bounds_of(self.var))
        return (math.ceil(lower), math.floor(upper)) if self.var.is_integer() else (lower, upper)

    @property
    def spacing(self) -> float:
        """The least distance between two values of a scalar Var; 0 if it is continuous."""
        if self.values:
            return min((high - low for low, high in pairwise(self.values)), default=1.0)
        return self.step or float(self.var.is_integer())

    def replaced(self, var: Var) -> "Decision":
        """Copy these settings to another variable.

        Args:
            var: the Var that the copy is about.

        Returns:
            The copy.
        """
        return changed(self, var=var)

    def __repr__(self) -> str:
        levels = f"values={list(self.values)}" if self.values else f"step={self.step}"
        return f"Decision({self.name}, scale={self.scale!r}, {levels})"


class Intermediate:
    """A variable that only the expensive simulation or experiment can give.

    Args:
        var: a Var, a named Expression or a Port; an indexed one stands for all of its members. A
            Var's bounds clip the predictions, until readings break one: it is then a limit like any
            other. A Port stands for those of its members that the model's equations leave open.
        inputs: the decisions, conditions, other intermediates, states, named Expressions or Ports
            that it depends on. A `Choice`, or its component, stands for that choice. By default,
            all decisions and conditions.
        transform: "none", "log", "logit", "asinh", or "auto" to choose from the data.
        noise: the standard deviation of a measurement, in the variable's units; "learn" to
            estimate it; or "auto" to take readings as exact until they show noise or rounding.
        prior: a Pyomo expression, your shortcut model of this quantity. The GP learns how it is
            wrong, and sets it aside if the data fit better without it. For an indexed `var`, give
            an indexed component or a dict with the same indices.

    Raises:
        ProblemError: if `var` or an input is of another kind, `inputs` is empty, or `transform`,
            `noise` or `prior` cannot be used.

    Examples:
        A conversion that does not depend on the purge, is measured to 0.01, and is roughly that of
        a first-order reaction:

        >>> import pyomo.environ as pyo
        >>> import greybox_bo as gbo
        >>> m = pyo.ConcreteModel()
        >>> m.tau, m.purge = pyo.Var(bounds=(1, 20)), pyo.Var(bounds=(0.05, 0.5))
        >>> m.conversion = pyo.Var(bounds=(0, 1))
        >>> m.cost = pyo.Objective(expr=m.tau + 1 / m.purge + 100 * m.purge * (1 - m.conversion))
        >>> first_order = 1 - pyo.exp(-0.2 * m.tau)
        >>> conversion = gbo.Intermediate(m.conversion, [m.tau], noise=0.01, prior=first_order)
        >>> gbo.Problem(m, [m.tau, m.purge], [conversion]).intermediates
        [Intermediate(conversion)]
    """

    site: Site | None = None
    constants: Sequence[Var] = ()  # the inputs that its GP leaves out, since nothing moves them

    def __init__(
        self,
        var: Any,
        inputs: object = None,
        *,
        transform: str = "auto",
        noise: Noise = "auto",
        prior: Any = None,
    ) -> None:
        self.var, self.prior = var, prior
        self.black_box, self.presence = "", EVERYWHERE  # other values are only ever given to copies
        members(var, "an intermediate", QUANTITIES)
        role = f"an input of '{self.name}'"
        self.inputs = None if inputs is None else members(inputs, role, INPUTS)
        self.transform = transform
        self.noise = 0.0 if noise is None else noise
        try:
            check_settings(transform=transform, noise=self.noise)
        except (ValueError, TypeError) as error:
            raise ProblemError(f"intermediate '{self.name}': {error}") from None
        if self.inputs == []:
            raise ProblemError(
                f"intermediate '{self.name}' has no inputs. List some, or omit `inputs` for all "
                "decisions."
            )
        for member in members(var, "an intermediate", QUANTITIES):
            _prior_of(self, member)

    @property
    def name(self) -> str:
        """The name of the Var, Expression or Port. Results are told under a scalar's name."""
        return getattr(self.var, "name", None) or str(self.var)

    def replaced(self, var: Component, inputs: list[Component] | None) -> "Intermediate":
        """Copy these settings to another variable.

        Args:
            var: the scalar Var that the copy is about.
            inputs: its scalar inputs, of which repeats are dropped; or None for all decisions.

        Returns:
            The copy.
        """
        return changed(self, var=var, inputs=inputs and list({id(u): u for u in inputs}.values()))

    def __repr__(self) -> str:
        return f"Intermediate({self.name})"


def likely_range(least: float, most: float, bounds: tuple[float, float]) -> tuple[float, float]:
    """Of a condition that has had values from `least` to `most`. Its bounds may be far too wide."""
    reach = REACH * max(-least, most)
    if not reach:
        reach = math.inf if math.isfinite(bounds[1] - bounds[0]) else REACH
    return max(least - reach, min(bounds[0], least)), min(most + reach, max(bounds[1], most))


def changed(declaration: Declared, **changes: object) -> Declared:
    """A copy with these attributes. The library never changes a declaration once it is made."""
    other = copy.copy(declaration)
    for name, value in changes.items():
        setattr(other, name, value)
    return other


def members(given: Any, role: str, kinds: tuple[type, ...] = (pyo.Var,)) -> list[Component]:
    """The scalars in a component of one of these `kinds`, in a slice, or in a list of them."""
    if isinstance(given, Decision | Intermediate):
        return members(given.var, role, kinds)
    if isinstance(given, Choice) and Disjunction in kinds:
        return members(given.component, role, kinds)
    if is_list(given):
        return [member for part in given for member in members(part, role, kinds)]
    if getattr(given, "ctype", None) is pyo.Param and not given.parent_component().mutable:
        raise ProblemError(
            f"Param '{given.name}' is listed as {role}, but cannot vary. Make it mutable, and "
            "list it under conditions."
        )
    if getattr(given, "ctype", None) in kinds:
        return list(given.values()) if given.is_indexed() else [given]
    shown = getattr(given, "name", given)
    advice = (
        ", Port or named Expression. Pass the component itself; put a formula in an Expression."
        if Port in kinds
        else ". Pass the variable itself; tie an Expression to a new Var with an equality."
    )
    raise ProblemError(
        f"'{shown}' ({type(given).__name__}) is listed as {role}, but is no Pyomo Var{advice}"
    )


def _prior_of(y: Intermediate, member: Component) -> Expression | None:
    """The scalar expression for one member of `y.var`, or None."""
    if (prior := y.prior) is None:
        return None
    if member.ctype is Port:
        raise ProblemError(
            f"Port '{member.name}' cannot have a prior. List the member that the shortcut model "
            "gives as an Intermediate of its own, beside the Port."
        )
    if isinstance(prior, Mapping) or (is_component(prior) and prior.is_indexed()):
        index = member.index()
        if index not in prior and is_component(y.var) and y.var.is_reference():
            index = next(key for key, part in y.var.items() if part is member)
        if index not in prior:
            raise ProblemError(
                f"the prior of '{y.name}' has no entry for '{member.name}'. Give it the same "
                "indices, or give one expression."
            )
        prior = prior[index]
    if not is_number(prior) and not getattr(prior, "is_numeric_type", bool)():
        raise ProblemError(
            f"the prior of '{member.name}' is a {type(prior).__name__}. Give a Pyomo expression "
            "in the model's variables, such as 1 - pyo.exp(-m.k * m.tau)."
        )
    return as_numeric(prior)


def is_component(given: object) -> bool:
    return hasattr(type(given), "parent_component")


def is_list(given: object) -> TypeGuard[Iterable[object]]:
    return isinstance(given, Iterable) and not isinstance(given, str) and not is_component(given)


def listed(given: object) -> list[Any]:
    """The parts of a list, or else the one thing given."""
    return list(given) if is_list(given) else [given]


def flattened(given: object) -> list[Any]:
    return [leaf for part in given for leaf in flattened(part)] if is_list(given) else [given]


def is_number(given: object) -> bool:
    return isinstance(given, Real) and not isinstance(given, bool)


def is_positive_number(given: Any) -> bool:
    return is_number(given) and 0 < given < math.inf


def expand_decisions(given: object) -> list[Decision | Choice]:
    """One `Decision` for each scalar Var, and one `Choice` for each single choice."""
    expanded: list[Decision | Choice] = []
    for part in flattened(given):
        if isinstance(part, Choice):
            expanded += [Choice(one, earlier=earlier_option(part, one)) for one in part.parts()]
        elif getattr(part, "ctype", None) is Disjunction:
            raise ProblemError(f"'{part.name}' is a Disjunction. List it as Choice({part.name}).")
        else:
            x = part if isinstance(part, Decision) else Decision(part)
            expanded += [x.replaced(var) for var in members(x, "a decision")]
    return expanded


def expand_intermediates(intermediates: object) -> list[Intermediate]:
    """One `Intermediate` for each scalar Var, Expression or Port."""
    expanded = []
    for y in (i if isinstance(i, Intermediate) else Intermediate(i) for i in listed(intermediates)):
        for var in members(y.var, "an intermediate", QUANTITIES):
            expanded.append(changed(y.replaced(var, y.inputs), prior=_prior_of(y, var)))
    return expanded
