"""Whether a stored study is one of today's problem, and how its values read in today's units."""

import logging
from collections.abc import Mapping
from contextlib import suppress
from functools import cache

from greybox_bo.errors import ProblemError, StorageError
from greybox_bo.problem import units
from greybox_bo.problem.choice import options_of
from greybox_bo.problem.whitebox.plant import CompiledProblem
from greybox_bo.problem.whitebox.scope import Scope
from greybox_bo.store.file_format import Measurement, Settings

logger = logging.getLogger(__name__)

DIMENSIONLESS = "dimensionless"
HOW_TO_HOLD = " To hold a decision constant, give it equal bounds, or list it under conditions."


class ChangesOfPlan:
    """Raises `StorageError` for a study of another problem. `stored` are the file's settings.

    Attributes:
        variables: by name, all that the file may hold values of for today's problem.
        units: of each variable, as a measurement stores it.
        earlier: for each decision or condition that was added, its value in the trials that
            lack it.
        has_assumed: whether one of those is a present value, which the next model may not have.
        settings: those that today's problem changes. They are stored with the next write, so
            merely opening the study with a changed problem alters nothing.
    """

    def __init__(self, problem: CompiledProblem, stored: Settings, file: str) -> None:
        self._problem, self._file = problem, file
        self.variables = problem.kept | problem.columns
        self.units = {
            name: None if variable.get_units() is None else str(variable.get_units())
            for name, variable in self.variables.items()
        }
        self.settings: Settings = {}
        self.has_assumed = False
        self._assumed: dict[str, str] = dict(stored.get("assumed_units", {}))
        self.conversion = cache(self._conversion)  # so that each warning comes once
        self._compare_names(stored["decisions"], stored["intermediates"])
        earlier = self._earlier(stored["decisions"], dict(stored.get("earlier", {})))
        self.earlier = problem.recourse | earlier

    def measurement(self, name: str, value: float | None, rounding: float) -> Measurement:
        """A choice is stored by its option's name, so that options may be added or reordered."""
        if value is not None and (options := options_of(self.variables[name])):
            return Measurement(name, str(options[int(value)]), None, 0.0)
        return Measurement(name, value, self.units[name], rounding)

    def value(self, name: str, stored: float | str, unit: str | None) -> float:
        """A stored number in the variable's unit, or the level of a stored option."""
        variable = self.variables[name]
        if not options_of(variable) and not isinstance(stored, str):
            factor, offset = self.conversion(name, unit)
            return float(stored) if (factor, offset) == (1, 0) else stored * factor + offset
        if options_of(variable):
            with suppress(ProblemError):
                return int(variable.level(stored))
        raise StorageError(
            f"'{self._file}' holds runs with {stored!r} for '{name}', which is no option of a "
            "Choice of that name. Keep the option and fix it to 0 to rule it out, or start a new "
            "file."
        )

    def black_box(self, name: str, stored: Mapping[str, float]) -> Scope:
        """Today's black box for a run of it alone that holds these values."""
        if (box := self._problem.black_boxes.get(name)) is None:
            raise StorageError(
                f"'{self._file}' holds runs of the black box '{name}', which the problem lacks. "
                "Declare a BlackBox of that name, or start a new file."
            )
        if lacking := _only(box.x_names, list(stored)):
            raise StorageError(
                f"'{self._file}' holds runs of the black box '{name}' without its input "
                f"'{lacking[0]}'. Declare the same inputs, or start a new file."
            )
        return box

    def _compare_names(self, decisions: list[str], intermediates: list[str]) -> None:
        problem = self._problem
        dropped = _only(intermediates, problem.y_names)
        added = _only(problem.y_names, intermediates)
        gone, new = _only(decisions, problem.x_names), _only(problem.x_names, decisions)
        if gone or dropped == intermediates:
            differences = {
                "decisions only in the file": gone,
                "decisions only in the problem": new,
                "intermediates only in the file": dropped,
                "intermediates only in the problem": added,
            }
            listed = "; ".join(f"{k}: {', '.join(v)}" for k, v in differences.items() if v)
            hold = HOW_TO_HOLD if gone else ""
            raise StorageError(
                f"'{self._file}' is a study of another problem ({listed}). Declare the same names, "
                f"or start a new file.{hold}"
            )
        for decision in problem.declared:
            if (
                decision.name in new
                and decision.name in problem.chosen
                and decision.earlier is None
            ):
                kind = "Choice" if options_of(decision.var) else "Decision"
                raise StorageError(
                    f"'{self._file}' is a study without the decision '{decision.name}' (decisions "
                    f"only in the problem: {', '.join(new)}). Give the value that it had in those "
                    f"runs, as in {kind}({decision.name}, earlier=...), or start a new file."
                )
        if dropped:
            logger.warning(
                "the problem no longer has %s. Those measurements stay in '%s', unused.",
                *(", ".join(map(repr, dropped)), self._file),
            )
        if needed := [name for name in added if name not in problem.optional]:
            logger.warning(
                "the problem now has %s. Earlier trials without it are incomplete: they teach the "
                "other GPs, and are ranked once it is told for them.",
                ", ".join(map(repr, needed)),
            )
        if new or added or dropped:
            self.settings |= {"decisions": problem.x_names, "intermediates": problem.y_names}

    def _earlier(self, decisions: list[str], stored: Settings) -> dict[str, float]:
        names = [name for name in stored if name in self._problem.x_names]
        earlier = {name: self.value(name, *stored[name]) for name in names}
        for decision in self._problem.declared:
            name, value = decision.name, decision.earlier
            is_added = name in stored or name not in decisions
            advice = ""
            if is_added and value is None and name not in earlier and decision.present is not None:
                value, self.has_assumed = decision.present, True
                kind = "Choice" if options_of(decision.var) else "Decision"
                advice = f". If they were not, list it as {kind}({name}, earlier=...)"
            if is_added and value is not None and value != earlier.get(name):
                _, written, unit, _ = self.measurement(name, value, 0.0)
                shown = written if isinstance(written, str) else f"{value:g}"
                role = "decision" if decision.present is None else "condition"
                logger.warning(
                    "the runs before '%s' was a %s count as at %s%s", name, role, shown, advice
                )
                earlier[name] = value
                stored[name] = [written, unit]
                self.settings["earlier"] = stored
        return earlier

    def _conversion(self, name: str, unit: str | None) -> tuple[float, float]:
        """The factor and the offset from a stored unit to the variable's."""
        now = self.units[name]
        unit = unit or self._assumed.get(name)
        if (unit or DIMENSIONLESS) == (now or DIMENSIONLESS):
            return 1.0, 0.0
        if unit is None:
            assert now is not None
            logger.warning(
                "'%s' holds values of '%s' from when the model gave it no unit. They are taken to "
                "be in %s.",
                *(self._file, name, now),
            )
            self._assumed[name] = now
            self.settings["assumed_units"] = self._assumed
            return 1.0, 0.0
        try:
            if now is None:
                raise units.UnitMismatch("cannot be converted, since the model now declares none")
            model = units.pint_unit(self.variables[name])
            conversion = units.factor_and_offset(units.parsed(unit), model)
        except units.UnitMismatch as cause:
            raise StorageError(
                f"'{self._file}' holds '{name}' in the unit {unit}, which {cause}"
                f"{f', {now}' if now else ''}. Declare it in {unit} or a unit that converts, or "
                "start a new file."
            ) from None
        logger.warning("the stored values of '%s' are converted from %s to %s", name, unit, now)
        return conversion


def _only(these: list[str], those: list[str]) -> list[str]:
    return [name for name in these if name not in those]
