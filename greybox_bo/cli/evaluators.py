"""Where `greybox-bo run` evaluates: in its own process, in worker processes, or on Dask."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from greybox_bo.cli.target import Target
from greybox_bo.errors import GreyboxError

if TYPE_CHECKING:
    from distributed import Client

CONNECT_WAIT = 10  # seconds


@contextmanager
def evaluators(
    target: Target, workers: int | None, scheduler: str | None, timeout: float | None
) -> Iterator[dict[str, Any]]:
    """The `simulate`, `executor`, `workers` and `timeout` arguments of `Study.optimize`."""
    if scheduler is not None:
        with _connect(scheduler) as client:
            threads = workers or max(sum(client.nthreads().values()), 1)
            simulate = target.portable()
            yield {"simulate": simulate, "executor": client, "workers": threads, "timeout": timeout}
    elif workers is not None:  # any timeout gives each worker a process
        yield {"simulate": target, "workers": workers, "timeout": timeout or math.inf}
    else:
        yield {"simulate": target, "timeout": timeout}


def _connect(address: str) -> "Client":
    try:
        from distributed import Client
    except ImportError:
        raise GreyboxError(
            "--scheduler needs Dask: pip install distributed (greybox-bo's extra 'dask')."
        ) from None
    try:
        return Client(address, timeout=CONNECT_WAIT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise GreyboxError(
            f"no Dask scheduler answers at '{address}' ({error}). "
            "Give the address that `dask scheduler` prints."
        ) from None
