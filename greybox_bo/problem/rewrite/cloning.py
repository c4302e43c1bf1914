"""Clone a model that holds something Python cannot copy, such as a dict's keys or a lock."""

import io
import logging
import pickle
import re
import threading
from collections.abc import ItemsView, Iterator, KeysView, ValuesView
from types import FunctionType
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.component import Component, ComponentData
from pyomo.core.base.initializer import InitializerBase
from pyomo.core.pyomoobject import PyomoObject

from greybox_bo.nlp.types import Block
from greybox_bo.problem.rewrite.gdp.routes import INSIDE

logger = logging.getLogger(__name__)

_COMPLAINT = re.compile(r"Unable to clone .*? '(.*)' contains an uncopyable field '(.*?)'", re.S)


def quiet_clone(model: Block) -> tuple[Block, dict[Any, Any]]:
    """A clone of `model`, and a dict from the id of each of its components to that one's clone.

    Pyomo logs an error for a field that it cannot copy, and leaves None in its place. Here the
    clone shares such a field with the original. Only one that stays lost is logged, as a warning.
    """
    lost: set[tuple[str, str]] = set()
    thread = threading.get_ident()

    def passes(record: logging.LogRecord) -> bool:
        complaint = threading.get_ident() == thread and _COMPLAINT.match(record.getMessage())
        if complaint:
            lost.add((complaint[1], complaint[2]))
        return not complaint

    memo: dict[Any, Any] = {}
    source = logging.getLogger("pyomo.core")
    source.addFilter(passes)
    try:
        clone = model.clone(memo=memo)
    finally:
        source.removeFilter(passes)
    if not lost:
        return clone, memo
    fields = {field for _, field in lost}
    for part in _parts(model, memo):
        for field in fields:
            twin = memo.get(id(part), part)
            if _field(twin, field) is None and (kept := _field(part, field)) is not None:
                kept = list(kept) if isinstance(kept, KeysView | ValuesView | ItemsView) else kept
                object.__setattr__(twin, field, kept)
                lost.discard((part.name, field))
    for name, field in sorted(lost):
        logger.warning(
            "'%s' of '%s' cannot be copied, and is None in the problem's copy of the model. "
            "If the equations need it, make it a type that copy.deepcopy accepts.",
            *(field, name),
        )
    return clone, memo


def forget_rules(model: Block) -> None:
    """Drop the functions that built the components, since `pickle` cannot name a local one."""
    for block in model.block_data_objects(descend_into=INSIDE):
        for component in block.component_objects(descend_into=False):
            for part in (component, *(getattr(component, "_anonymous_sets", None) or ())):
                for name, field in list(getattr(part, "__dict__", {}).items()):
                    if isinstance(field, InitializerBase | FunctionType) and not _pickles(field):
                        object.__setattr__(part, name, None)


def _pickles(field: object) -> bool:
    class OwnParts(pickle.Pickler):
        def persistent_id(self, part: object) -> int | None:
            return 0 if isinstance(part, PyomoObject) else None

    try:
        OwnParts(io.BytesIO()).dump(field)
    except (pickle.PicklingError, AttributeError, TypeError):
        return False
    return True


def _parts(model: Block, memo: dict[Any, Any]) -> Iterator[Component | ComponentData]:
    # Pyomo keeps the fields that it has copied. Among them are sets that no block lists.
    for fields in memo.get("__auto_slots__", ()):
        if isinstance(fields, list):
            yield from (part for part in fields if isinstance(part, Component))
    for block in model.block_data_objects():
        yield block
        for component in block.component_objects(descend_into=False):
            yield component
            yield from getattr(component, "_anonymous_sets", None) or ()
            if component.is_indexed() and component.ctype is not pyo.Block:
                yield from (data for data in component._data.values() if hasattr(data, "ctype"))


def _field(part: object, name: str) -> object:
    """An attribute, or None. With getattr, an IDAES block would try to build a missing one."""
    try:
        return object.__getattribute__(part, name)
    except AttributeError:
        return None
