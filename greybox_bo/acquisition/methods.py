"""The methods by name."""

from greybox_bo.acquisition.bois import BOIS
from greybox_bo.acquisition.mcbo import MCBO
from greybox_bo.acquisition.method import Method
from greybox_bo.acquisition.opbo import OPBO
from greybox_bo.acquisition.sbo import SBO
from greybox_bo.errors import StudyError

METHODS: dict[str, type[Method]] = {"bois": BOIS, "opbo": OPBO, "mcbo": MCBO, "sbo": SBO}


def resolve(method: str | Method) -> Method:
    if isinstance(method, Method):
        return method
    name = str(method).lower().replace("-", "")
    if name not in METHODS:
        raise StudyError(
            f"method={method!r} is unknown. Use one of {list(METHODS)}, or an object like BOIS()."
        )
    return METHODS[name]()
