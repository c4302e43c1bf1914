"""Send a function by value through code that uses the plain `pickle`."""

import pickle
from collections.abc import Callable

import cloudpickle


class Parcel:
    """Calls like the function, and is unpickled as the function itself."""

    def __init__(self, function: Callable[..., object]) -> None:
        self._function = function

    def __call__(self, *args: object) -> object:
        return self._function(*args)

    def __reduce__(self) -> tuple[object, ...]:
        return pickle.loads, (cloudpickle.dumps(self._function),)
