"""`Choice`: a decision among names, and the whole number that stands for it."""

import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr.numvalue import as_numeric
from pyomo.gdp import Disjunction

from greybox_bo.errors import ProblemError
from greybox_bo.nlp.types import Block, Component, Var
from greybox_bo.problem.stand_ins import StandIn, attach


class Choice:
    """A decision among names, such as a catalyst or a route. It goes among `decisions`.

    In a point, its key is the component's name, and its value the index or the disjunct's name.
    In an `Intermediate`'s inputs, the component stands for the choice.

    Args:
        component: an indexed binary Var, of which exactly one member is 1; or a `Disjunction`. An
            indexed Disjunction stands for a choice in each of its members.
        earlier: for a choice that is added to a stored study, the option that the runs so far had.
            For an indexed Disjunction, a dict with the option for each index.

    Raises:
        ProblemError: if `component` is neither, or `earlier` is none of its options.

    Examples:
        >>> import pyomo.environ as pyo
        >>> import greybox_bo as gbo
        >>> m = pyo.ConcreteModel()
        >>> m.catalyst = pyo.Var(["Pd", "Pt"], domain=pyo.Binary)
        >>> m.conversion = pyo.Var(bounds=(0, 1))
        >>> m.cost = pyo.Objective(expr=30 * m.catalyst["Pt"] - 100 * m.conversion)
        >>> study = gbo.Study(gbo.Problem(m, [gbo.Choice(m.catalyst)], [m.conversion]))
        >>> study.tell({"catalyst": "Pt"}, {"conversion": 0.75}).objective
        -45.0
        >>> study.ask()
        {'catalyst': 'Pd'}
    """

    present: float | None = None  # the level, in the copy that is made of a condition

    def __init__(self, component: Component, *, earlier: object = None) -> None:
        self.component, self.earlier = component, earlier
        kind = getattr(component, "ctype", None)
        name = getattr(component, "name", component)
        is_binary = kind is pyo.Var and component.is_indexed() and len(component) > 0
        if kind is not Disjunction and not (is_binary and all(map(_is_binary, component.values()))):
            raise ProblemError(
                f"'{name}' cannot be a Choice. Give an indexed binary Var, such as "
                "Var(['Pd', 'Pt'], domain=Binary), or a Disjunction."
            )
        if earlier is not None:
            for part in self.parts():
                ChoiceVar(part).level(earlier_option(self, part))

    def parts(self) -> list[Component]:
        """Split this into single choices.

        Returns:
            The members of an indexed Disjunction, or else a list of the one component.
        """
        is_several = self.component.ctype is Disjunction and self.component.is_indexed()
        return list(self.component.values()) if is_several else [self.component]

    def __repr__(self) -> str:
        return f"Choice({self.component.name})"


class ChoiceVar(StandIn):
    """The number of the option that is chosen, its level.

    Attributes:
        options: what users call them.
        binaries: for each option, the state that is 1 if it is chosen.
        allowed: the levels that fixed options leave.
    """

    def __init__(self, component: Component) -> None:
        super().__init__(component.name, as_numeric(0))
        self._component_chosen = component
        if component.ctype is Disjunction:
            disjuncts = list(component.disjuncts)
            self.options = [disjunct.name for disjunct in disjuncts]
            self.binaries = [disjunct.binary_indicator_var for disjunct in disjuncts]
            others = [[disjunct.local_name, disjunct.index()] for disjunct in disjuncts]
        else:
            self.options, self.binaries = list(component.keys()), list(component.values())
            others = [[] for _ in self.options]
        self._spellings = [
            {_folded(name) for name in (option, *more) if name is not None}
            for option, more in zip(self.options, others, strict=True)
        ]
        self.domain, self.bounds = pyo.Integers, (0, len(self.options) - 1)
        self.allowed = list(range(len(self.options)))
        chosen = [level for level, binary in enumerate(self.binaries) if binary.value == 1]
        self.set_value(chosen[0] if len(chosen) == 1 else None)

    def renamed(self, name: str) -> "ChoiceVar":
        """One with the same options, which belongs to no model."""
        other = ChoiceVar(self._component_chosen)
        other._shown = name
        return other

    def levels(self, name: object) -> list[int]:
        """The levels that `name` matches: exactly, or else up to case, spaces and number format."""
        exact = [i for i, option in enumerate(self.options) if str(option) == str(name)]
        return exact or [i for i, known in enumerate(self._spellings) if _folded(name) in known]

    def level(self, name: object) -> int:
        """The level of the option with this name. Raises `ProblemError` unless exactly one fits."""
        if len(levels := self.levels(name)) != 1:
            raise ProblemError(
                f"{name!r} is no option of '{self.name}'. Use one of {self.options}."
            )
        return levels[0]


def earlier_option(choice: Choice, part: Component) -> object:
    """The option that the earlier runs had in one part of this choice."""
    if not isinstance(choice.earlier, Mapping):
        return choice.earlier
    if part is choice.component or part.index() not in choice.earlier:
        raise ProblemError(
            f"earlier={choice.earlier!r} has no option for '{part.name}'. Give that option's name, "
            "or for an indexed Disjunction a dict with an option for each index."
        )
    return choice.earlier[part.index()]


def add_choice(model: Block, component: Component) -> ChoiceVar:
    is_off = component.ctype is Disjunction and not component.active
    if is_off and any(disjunct.active for disjunct in component.disjuncts):
        raise ProblemError(
            f"Disjunction '{component.name}' is deactivated, so a Choice would not switch its "
            "disjuncts. Activate it, or pass the model as it was before any transformation."
        )
    return attach(model, "choice", ChoiceVar(component))


def with_choices(parts: list[Component], choices: dict[int, ChoiceVar]) -> list[Component]:
    """Inputs, with the choice in the place of its component or of any of its binaries.

    `choices` are by the id of their component.
    """
    known = choices | {
        id(binary): choice for choice in choices.values() for binary in choice.binaries
    }
    if stray := [u.name for u in parts if u.ctype is Disjunction and id(u) not in known]:
        raise ProblemError(
            f"Disjunction '{stray[0]}' is an input, but no decision. List Choice({stray[0]}) "
            "under decisions."
        )
    return list({id(u): u for u in (known.get(id(part), part) for part in parts)}.values())


def options_of(variable: object) -> list[Any]:
    """The options of the choice that this Var stands for; empty for anything else."""
    return variable.options if isinstance(variable, ChoiceVar) else []


def _is_binary(variable: Var) -> bool:
    return bool(variable.is_integer() and variable.bounds in ((0, 1), (0, 0), (1, 1)))


def _folded(name: object) -> str:
    """One spelling of a name. A tuple may come as a list or as text, and the index 2 as 2.0."""
    text = ",".join(map(str, name)) if isinstance(name, tuple | list) else str(name)
    text = re.sub(r"""[\s'"]""", "", text.casefold())
    parts = re.sub(r"^[(\[](.*,.*)[)\]]$", r"\1", text).split(",")
    for i, part in enumerate(parts):
        with suppress(ValueError):
            parts[i] = f"{float(part) + 0.0:.15g}"
    return ",".join(parts)
