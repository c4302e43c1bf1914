"""Our solver and our GP inside IDAES. Importing this package imports IDAES, which takes seconds."""

from greybox_bo.idaes.default_solver import use_as_default_solver
from greybox_bo.idaes.surrogate import GaussianProcessSurrogate

__all__ = ["GaussianProcessSurrogate", "use_as_default_solver"]
