"""Let `pickle` take a model with IDAES blocks, whose classes are made at run time."""

import copyreg
import io
import pickle
import weakref
from typing import Any

import cloudpickle
import pyomo.environ as pyo

from greybox_bo.nlp.types import Block


def make_picklable(model: Block) -> None:
    """Any other model keeps the usual way, in which it can share a pickle with its own parts."""
    blocks = model.component_objects(pyo.Block)
    if type(model) is pyo.ConcreteModel and any(hasattr(b, "__process_block__") for b in blocks):
        model.__class__ = PicklableModel


class PicklableModel(pyo.ConcreteModel):
    """Its pickle holds another, in which classes that have no name are kept whole."""

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        _Pickler(stream := io.BytesIO()).dump(self)
        return unpickled, (stream.getvalue(),)


def unpickled(content: bytes) -> Block:
    """Users' pickles name this function. A new process has yet to learn IDAES's currencies."""
    from idaes.core import register_idaes_currency_units

    register_idaes_currency_units()
    return pickle.loads(content)


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, part: Any) -> Any:
        if isinstance(part, PicklableModel):
            return copyreg.__newobj__, (type(part),), part.__getstate__()  # type: ignore[attr-defined]
        if part is pyo.units:
            return getattr, (pyo, "units")
        if type(part) is weakref.ref:
            return (weakref.ref, (target,)) if (target := part()) is not None else (type(None), ())
        return super().reducer_override(part)
