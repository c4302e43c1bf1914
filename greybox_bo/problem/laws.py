"""`Law`, `Parameter` and `Measurement`, as the user declares them."""

from collections.abc import Mapping
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.gdp import Disjunction
from pyomo.network import Port

from greybox_bo.errors import ProblemError
from greybox_bo.gp.data import Noise
from greybox_bo.gp.process import check_settings
from greybox_bo.nlp.types import Component, Expression
from greybox_bo.problem.choice import Choice
from greybox_bo.problem.declaration import (
    QUANTITIES,
    Intermediate,
    Site,
    changed,
    expand_intermediates,
    flattened,
    is_component,
    is_list,
    is_number,
    is_positive_number,
    members,
)


class Law:
    """One unknown function that holds at many places of a model. It goes among `intermediates`.

    Those places are its *sites*, such as the stages of a column or the times of a batch. There is
    one for each member of an output. An indexed Var, Expression, Param, Reference or slice is
    matched to them by index, and a list by position. A scalar serves every site. A Port, or a list
    of Ports, brings its members, with names such as "feed.flow_vol[0.0]".

    Args:
        name: what `Study.predict_law`, tables and the report call it.
        inputs: all that it depends on, as a dict from a short name to a component. An input may
            also be a `Choice`, or a list of numbers or formulas.
        outputs: what it gives, as a dict from a short name to Vars, named Expressions or Ports.
            Their values are the first guess, and the law keeps within bounds that leave it one
            sign. Wrap one in an `Intermediate` to give it a `transform`, a `noise` or a `prior`.
        cost: of running the law alone, at any inputs, as a `BlackBox` is run. By default it cannot
            be. The function for that takes and returns dicts by the short names.

    Raises:
        ProblemError: if an argument is not of that kind, or has no member for some site.

    Examples:
        One rate constant holds in three tanks, and a run reads only the last outlet:

        >>> import pyomo.environ as pyo
        >>> import greybox_bo as gbo
        >>> m, tanks = pyo.ConcreteModel(), [1, 2, 3]
        >>> m.T = pyo.Var(tanks, bounds=(300, 400))
        >>> m.c = pyo.Var(tanks, bounds=(0, 1), initialize=0.5)
        >>> m.k = pyo.Var(tanks, bounds=(0, None), initialize=1)
        >>> inlet = {1: 1.0, 2: m.c[1], 3: m.c[2]}
        >>> m.balance = pyo.Constraint(tanks, rule=lambda m, n: m.c[n] * (1 + m.k[n]) == inlet[n])
        >>> m.cost = pyo.Objective(expr=500 * m.c[3] + sum(m.T.values()))
        >>> kinetics = gbo.Law("kinetics", {"T": m.T, "c": m.c}, {"k": m.k})
        >>> gbo.Problem(m, [m.T], [kinetics], measured=[m.c[3]]).intermediates
        [Intermediate(c[3])]
    """

    def __init__(
        self,
        name: str,
        inputs: Mapping[str, Any],
        outputs: Mapping[str, Any],
        *,
        cost: float | None = None,
    ) -> None:
        if not _is_a_name(name):
            raise ProblemError(
                f"a Law's name is a text without spaces at its ends, not {name!r}. Write "
                "Law('kinetics', inputs, outputs)."
            )
        if cost is not None and not is_positive_number(cost):
            raise ProblemError(
                f"law '{name}': cost={cost!r} is no positive number. Give the cost of one run of "
                "it alone, or leave `cost` out."
            )
        self.name, self.cost = name, None if cost is None else float(cost)
        self._check_names(inputs, outputs)
        first = next(iter(outputs.values()))
        first = first.var if isinstance(first, Intermediate) else first
        sites = members(first, f"an output of law '{name}'", QUANTITIES)
        if not sites:
            raise ProblemError(f"law '{name}' has no site: its first output has no member.")
        sites_by_index = _Sites(name, _indexed(first), sites)
        self.inputs = {
            short: [self._input(short, part) for part in sites_by_index.matched(short, given)]
            for short, given in inputs.items()
        }
        self.outputs = {
            short: self._output(short, given, sites_by_index) for short, given in outputs.items()
        }

    def __repr__(self) -> str:
        sites = len(next(iter(self.outputs.values())))
        return f"Law({self.name!r}, {list(self.inputs)}, {list(self.outputs)}, {sites} sites)"

    def _check_names(self, inputs: object, outputs: object) -> None:
        for role, given in (("inputs", inputs), ("outputs", outputs)):
            if not isinstance(given, Mapping) or not all(map(_is_a_name, given)):
                raise ProblemError(
                    f"the {role} of law '{self.name}' must be a dict from a short name to a "
                    "component, such as {'T': m.T}."
                )
            if not given:
                advice = " An unknown constant is a Parameter." if role == "inputs" else ""
                raise ProblemError(f"law '{self.name}' has no {role}. List at least one.{advice}")
        assert isinstance(inputs, Mapping) and isinstance(outputs, Mapping)
        if twice := [short for short in inputs if short in outputs]:
            raise ProblemError(
                f"law '{self.name}' has an input and an output named '{twice[0]}'. Rename one."
            )

    def _input(self, short: str, part: Any) -> Expression:
        is_numeric = is_number(part) or getattr(part, "is_numeric_type", bool)()
        is_a_choice = is_component(part) and part.is_indexed()  # of binaries
        if is_numeric or is_a_choice or getattr(part, "ctype", None) in (Port, Disjunction):
            return part
        raise ProblemError(
            f"input '{short}' of law '{self.name}' holds a {type(part).__name__}. Give Vars, "
            "Expressions, Params, Ports, numbers or a Choice."
        )

    def _output(self, short: str, given: object, sites: "_Sites") -> list[Intermediate]:
        settings = {id(y.var): y for y in expand_intermediates(given)}
        parts = sites.matched(short, given.var if isinstance(given, Intermediate) else given)
        found = [
            settings[id(part.var if isinstance(part, Intermediate) else part)] for part in parts
        ]
        where = f"output '{short}' of law '{self.name}'"
        if len(set(map(id, found))) != len(found) or len(found) != len(settings):
            raise ProblemError(
                f"{where} has {len(settings)} members, but the law has {len(found)} sites. Give "
                "every output one member for each site."
            )
        if any(y.inputs is not None for y in found):
            raise ProblemError(f"{where} takes all of the law's inputs. Leave out its own.")
        if len({(y.transform, y.noise, y.prior is None) for y in found}) > 1:
            raise ProblemError(
                f"{where} is one function. Give all of its members the same transform and noise, "
                "and a prior to all or to none."
            )
        return [changed(y, site=Site(self.name, short)) for y in found]


class _Sites:
    """Matches a law's inputs and outputs to the members of its first output."""

    def __init__(self, law: str, first: Component | None, sites: list[Component]) -> None:
        self._law, self._count = law, len(sites)
        self._keys = [site.index() for site in sites] if first is None else list(first.keys())
        self._sets = [] if first is None else list(first.index_set().subsets())

    def matched(self, short: str, given: Any) -> list[Any]:
        """The part of `given` for each site."""
        where = f"'{short}' of law '{self._law}'"
        if isinstance(given, Choice):
            parts = given.parts()
            return parts * self._count if len(parts) == 1 else self.matched(short, given.component)
        if (indexed := _indexed(given)) is not None:
            has_keys = len(set(self._keys)) == self._count and None not in self._keys
            if not has_keys:
                return self._by_position(where, list(indexed.values()))
            return [self._member(where, indexed, key) for key in self._keys]
        if not is_list(given):
            return [given] * self._count
        parts = []
        for part in flattened(given):
            if isinstance(part, Intermediate):
                parts += members(part, "an output", QUANTITIES)
            elif isinstance(part, Choice):
                parts += part.parts()
            else:
                parts += [part] if _indexed(part) is None else part.values()
        return self._by_position(where, parts)

    def _by_position(self, where: str, parts: list[Any]) -> list[Any]:
        if len(parts) != self._count:
            raise ProblemError(
                f"{where} has {len(parts)} members, but the law has {self._count} sites. List one "
                "for each site, or give one scalar for all."
            )
        return parts

    def _member(self, where: str, indexed: Component, key: Any) -> Component:
        """By the site's index, or by the part of it that lies in the component's own sets."""
        if key in indexed.index_set() and key in indexed:
            return indexed[key]
        if isinstance(key, tuple) and len(key) == len(self._sets):
            places = {id(subset): entry for subset, entry in zip(self._sets, key, strict=True)}
            own = [places.get(id(subset)) for subset in indexed.index_set().subsets()]
            if (part := own[0] if len(own) == 1 else tuple(own)) in indexed and None not in own:
                return indexed[part]
        raise ProblemError(
            f"{where} has no member for the site {key!r}. Give it the indices of the first output, "
            "or give a list with one entry for each site."
        )


class Parameter:
    """An unknown constant of the model, to be estimated. It goes among `intermediates`.

    Args:
        var: a Var, fixed or not; an indexed one stands for all its members. Its value is the first
            guess, and the estimate keeps within its bounds.
        std: how far off that guess may be, as a standard deviation in the Var's units. By default
            it may lie anywhere within the bounds, on a logarithmic scale where they span decades.

    Raises:
        ProblemError: if `var` is no Var, or `std` is no positive number.

    Examples:
        Two exact runs determine a rate constant and an activation temperature:

        >>> import pyomo.environ as pyo
        >>> import greybox_bo as gbo
        >>> m = pyo.ConcreteModel()
        >>> m.T, m.X = pyo.Var(bounds=(320, 400)), pyo.Var(bounds=(0, 1))
        >>> m.k = pyo.Var(bounds=(0.01, 10), initialize=0.5)
        >>> m.E = pyo.Var(bounds=(1000, 6000), initialize=2500)
        >>> rate = m.k * pyo.exp(m.E * (1 / 360 - 1 / m.T))
        >>> m.reactor = pyo.Constraint(expr=m.X == 1 - pyo.exp(-rate))
        >>> m.cost = pyo.Objective(expr=0.6 * m.T - 150 * m.X)
        >>> constants = [gbo.Parameter(m.k), gbo.Parameter(m.E)]
        >>> study = gbo.Study(gbo.Problem(m, [m.T], constants, measured=[m.X]))
        >>> trial = study.tell({"T": 360}, {"X": 0.632121})
        >>> trial = study.tell({"T": 400}, {"X": 0.899839})
        >>> study.parameters["estimate"].round(1).to_dict()
        {'k': 1.0, 'E': 3000.0}
    """

    def __init__(self, var: Any, *, std: float | None = None) -> None:
        if any(getattr(part, "ctype", None) is pyo.Param for part in flattened(var)):
            raise ProblemError(
                f"'{flattened(var)[0].name}' is a Param, which cannot be estimated. Declare it as "
                "a Var, fixed or not, with bounds and with its first guess as the value."
            )
        names = ", ".join(part.name for part in members(var, "a Parameter"))
        if std is not None and not is_positive_number(std):
            raise ProblemError(
                f"parameter '{names}': std={std!r} is no positive number. Give one in the "
                "variable's units, or leave `std` out."
            )
        self.var: Any = var
        self.std = None if std is None else float(std)

    def __repr__(self) -> str:
        names = ", ".join(part.name for part in members(self.var, "a Parameter"))
        return f"Parameter({names}, std={self.std})"


class Measurement:
    """Something that a run reads, with its noise. It goes among a `Problem`'s `measured`.

    Args:
        component: a Var, a named Expression or a Port; an indexed one or a list stands for all its
            members.
        noise: the standard deviation of a reading, in its units; "learn" to estimate it; or "auto"
            to take readings as exact until they show noise. The members of one indexed component
            share what is estimated.

    Raises:
        ProblemError: if `component` is of another kind, or `noise` cannot be used.
    """

    def __init__(self, component: Any, *, noise: Noise = "auto") -> None:
        names = ", ".join(part.name for part in members(component, "measured", QUANTITIES))
        self.component, self.noise = component, 0.0 if noise is None else noise
        try:
            check_settings(noise=self.noise)
        except (ValueError, TypeError) as error:
            raise ProblemError(f"measurement '{names}': {error}") from None

    def __repr__(self) -> str:
        names = ", ".join(part.name for part in members(self.component, "measured", QUANTITIES))
        return f"Measurement({names}, noise={self.noise!r})"


def expand_parameters(given: list[Parameter]) -> list[Parameter]:
    """One for each scalar Var."""
    return [changed(one, var=var) for one in given for var in members(one.var, "a Parameter")]


def expand_measurements(given: object) -> list[Intermediate]:
    """Each scalar Var, Expression or Port that is measured, as a value to tell."""
    found = []
    for part in [] if given is None else flattened(given):
        one = part if isinstance(part, Measurement) else Measurement(part)
        found += expand_intermediates(Intermediate(one.component, noise=one.noise))
    return found


def _indexed(given: Any) -> Component | None:
    """An indexed component, or a slice as one; None for anything else."""
    if isinstance(given, IndexedComponent_slice):
        given = pyo.Reference(given)
    return given if is_component(given) and given.is_indexed() else None


def _is_a_name(name: object) -> bool:
    return isinstance(name, str) and bool(name) and name == name.strip()
