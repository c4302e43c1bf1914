"""All that a `Problem` lists under `intermediates` and `measured`, sorted by kind."""

from collections import Counter
from typing import NamedTuple

from greybox_bo.errors import ProblemError
from greybox_bo.nlp.types import Component
from greybox_bo.problem.black_box import BlackBox
from greybox_bo.problem.declaration import (
    Intermediate,
    Site,
    changed,
    expand_intermediates,
    flattened,
    is_component,
)
from greybox_bo.problem.laws import Law, Parameter, expand_measurements, expand_parameters


class Unknowns(NamedTuple):
    """In the user's components, each of them scalar."""

    intermediates: list[Intermediate]  # with a GP each; the black boxes' outputs are among them
    boxes: list[BlackBox]
    laws: list[Law]
    parameters: list[Parameter]
    measured: list[Intermediate]

    @property
    def learned(self) -> list[Intermediate]:
        """All that has no equation: the intermediates, the laws' outputs and the parameters."""
        sites = [y for law in self.laws for output in law.outputs.values() for y in output]
        constants = [changed(Intermediate(one.var), site=Site()) for one in self.parameters]
        return self.intermediates + sites + constants

    @property
    def others(self) -> list[Component]:
        """The components that black boxes and laws take, and those that are measured."""
        parts = [part for box in self.boxes for part in box.inputs]
        parts += [part for law in self.laws for column in law.inputs.values() for part in column]
        return [*filter(is_component, parts), *(y.var for y in self.measured)]


def unpacked(given: object, measured: object) -> Unknowns:
    parts = flattened(given)
    boxes = [part for part in parts if isinstance(part, BlackBox)]
    laws = [part for part in parts if isinstance(part, Law)]
    parameters = expand_parameters([part for part in parts if isinstance(part, Parameter)])
    intermediates: list[Intermediate] = []
    for part in parts:
        if isinstance(part, BlackBox):
            intermediates += part.outputs
        elif not isinstance(part, Law | Parameter):
            intermediates += expand_intermediates(part)
    unknowns = Unknowns(intermediates, boxes, laws, parameters, expand_measurements(measured))
    _check(unknowns)
    return unknowns


def _check(unknowns: Unknowns) -> None:
    _, boxes, laws, parameters, measured = unknowns
    for kind, names in (("black boxes", [b.name for b in boxes]), ("laws", [w.name for w in laws])):
        for name, count in Counter(map(str.casefold, names)).items():
            if count > 1:
                raise ProblemError(f"{count} {kind} are named '{name}'. Give each its own name.")
    if boxes and (laws or parameters):
        raise ProblemError(
            f"black box '{boxes[0].name}' cannot share a problem with a Law or a Parameter. To run "
            "it alone, declare it as a Law with one site and a `cost`."
        )
    if measured and not (laws or parameters):
        raise ProblemError(
            f"'{measured[0].name}' is measured, but there is no Law or Parameter to learn from it. "
            "Declare one, or list it under intermediates."
        )
    if parameters and not (measured or laws):
        raise ProblemError(
            f"nothing is measured from which to estimate '{parameters[0].var.name}'. List what a "
            "run reads, as in Problem(..., measured=[m.conversion])."
        )
    told = {id(y.var): "an intermediate" for y in unknowns.intermediates}
    for y in measured:
        if id(y.var) in told:
            raise ProblemError(
                f"'{y.name}' is measured, and is already listed as {told[id(y.var)]}. List it once."
            )
        told[id(y.var)] = "measured"
