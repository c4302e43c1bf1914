"""The options that all four methods share."""

import math
from dataclasses import dataclass, replace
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

    def __post_init__(self) -> None:
        if self.kappa is not None and not 0 <= self.kappa < math.inf:
            raise StudyError(f"kappa={self.kappa!r} must be zero or more, or None.")
        if self.nu not in SMOOTHNESS:
            raise StudyError(f"nu={self.nu!r} must be 1.5, 2.5 or math.inf.")
        self._check_count("candidates", 1)
        self._check_count("starts", 0)

    @classmethod
    def paper(cls, **changes: Any) -> Self:
        """Make this method with the settings of González and Zavala's paper.

        They are `kappa=2.6` and `nu=1.5`, with `transforms`, `trend`, `priors` and
        `parent_uncertainty` all False.

        Args:
            **changes: options that override those settings.

        Returns:
            The method, to pass to `Study`.

        Raises:
            StudyError: if an option is out of its range.
        """
        paper = cls(
            kappa=2.6, nu=1.5, transforms=False, trend=False, priors=False, parent_uncertainty=False
        )
        return replace(paper, **changes)

    def _check_count(self, name: str, least: int) -> None:
        value = getattr(self, name)
        if not hasattr(value, "__index__") or value < least:
            raise StudyError(f"{name}={value!r} must be a whole number, at least {least}.")

    def _formulate(self, nlp: Formulation) -> None:
        """Add the acquisition function and the uncertain limits to `nlp.block`."""
        raise NotImplementedError


def formula(method: Method) -> Formula:
    """What the method writes into a step's NLP."""
    return method._formulate


def model_options(method: Method) -> Options:
    """What it says about the GPs."""
    fit = method.nu, method.transforms, method.trend, method.priors
    return Options(*fit, method.parent_uncertainty, method._composite)
