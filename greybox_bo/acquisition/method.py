"""The options that all four methods share."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from greybox_bo.errors import StudyError
from greybox_bo.gp.kernels import SMOOTHNESS
from greybox_bo.model.fit import Options
from greybox_bo.model.formulation import Formula, Formulation


@dataclass(frozen=True, kw_only=True)
class Method:
    """The base of `BOIS`, `OPBO`, `MCBO` and `SBO`, each of which describes these options."""

    kappa: float | None = None
    nu: float = 2.5
    transforms: bool = True
    trend: bool = True
    priors: bool = True
    parent_uncertainty: bool = True
    candidates: int = 1000
    starts: int = 2

    _composite: ClassVar[bool] = True  # whether the GPs model the intermediates
    _paper: ClassVar[dict[str, Any]] = {"kappa": 2.6, "nu": 1.5, "parent_uncertainty": False}
    _paper |= {"transforms": False, "trend": False, "priors": False}

    def __post_init__(self) -> None:
        if self.kappa is not None and not 0 <= self.kappa < math.inf:
            raise StudyError(f"kappa={self.kappa!r} must be zero or more, or None.")
        if self.nu not in SMOOTHNESS:
            raise StudyError(f"nu={self.nu!r} must be 1.5, 2.5 or math.inf.")
        whole_number("candidates", self.candidates, 1)
        whole_number("starts", self.starts, 0)

    @classmethod
    def paper(cls, **changes: Any) -> Self:
        """Make this method with the settings of González and Zavala's paper.

        They are `kappa=2.6` and `nu=1.5`, with `transforms`, `trend`, `priors` and
        `parent_uncertainty` all False. `MCBO` also gets `samples=100`.

        Args:
            **changes: options that override those settings.

        Returns:
            The method, to pass to `Study`.

        Raises:
            StudyError: if an option is out of its range.
        """
        return cls(**cls._paper | changes)

    def _formulate(self, nlp: Formulation) -> None:
        """Add the acquisition function and the uncertain limits to `nlp.block`."""
        raise NotImplementedError


def whole_number(name: str, value: Any, least: int) -> int:
    """The value of the argument with this name. Raises `StudyError` if it is none, or too small."""
    if not hasattr(value, "__index__") or value < least:
        raise StudyError(f"{name}={value!r} must be a whole number, at least {least}.")
    return int(value)


def formula(method: Method) -> Formula:
    """What the method writes into a step's NLP."""
    return method._formulate


def model_options(method: Method) -> Options:
    """What it says about the GPs."""
    fit = method.nu, method.transforms, method.trend, method.priors
    return Options(*fit, method.parent_uncertainty, method._composite)
