"""Every public name describes itself and its arguments, and the examples run."""

import doctest
import inspect
import pkgutil
import re
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module

import pytest

import flowsheets
from greybox_bo.nlp.solver.greybox_ipopt import GreyboxIpopt

OURS = ("greybox_bo", "flowsheets")
NEED_AN_EXAMPLE = """BOIS BlackBox Choice Decision ExternalProgram GaussianProcess Intermediate
    Problem Study Study.ask Study.optimize Study.tell write_report""".split()  # noqa: SIM905
PROPERTIES = (property, cached_property)


def is_ours(thing):
    return getattr(thing, "__module__", "").startswith(OURS)


def public_names():
    """The classes and functions, and the classes' methods and properties, by a dotted name."""
    walked = [module.name for module in pkgutil.walk_packages(flowsheets.__path__, "flowsheets.")]
    modules = ["greybox_bo", "greybox_bo.report", "greybox_bo.idaes"]
    found = {"GreyboxIpopt": GreyboxIpopt}  # what SolverFactory("greybox_ipopt") gives
    for module in map(import_module, modules + [name for name in walked if "._" not in name]):
        own = [n for n, v in vars(module).items() if is_ours(v) and v.__module__ == module.__name__]
        prefix = f"{module.__name__}." if module.__name__.startswith("flowsheets") else ""
        for name in getattr(module, "__all__", own):
            thing = getattr(module, name)
            if callable(thing) and is_ours(thing) and name[0] != "_":
                found |= {} if thing in found.values() else {prefix + name: thing}
    for name, thing in list(found.items()):
        for base in filter(is_ours, getattr(thing, "__mro__", ())):
            for key, member in vars(base).items():
                member = getattr(member, "__func__", member)
                is_code = isinstance(member, PROPERTIES) or (
                    inspect.isfunction(member) and is_ours(member)
                )
                is_public = key[0] != "_" or key == "__call__"
                if is_code and is_public and member not in found.values():
                    found.setdefault(f"{name}.{key}", member)
    return found


PUBLIC = public_names()


def arguments(thing):
    if isinstance(thing, PROPERTIES) or (inspect.isclass(thing) and issubclass(thing, Exception)):
        return []
    return [name for name in inspect.signature(thing).parameters if name not in ("self", "cls")]


def section(text, title):
    found = re.search(rf"^{title}:\n((?: {{4}}.*\n?)+)", text, re.MULTILINE)
    return found[1] if found else ""


def faults(thing):
    text = inspect.cleandoc(thing.__doc__ or "")  # its own, and not an inherited one
    found = []
    if not re.fullmatch(r"[A-Z].*\.", text.partition("\n\n")[0]):
        found.append("no first line that is a sentence")
    # A record that users only read, such as Trial, lists its fields as attributes.
    listed = section(text, "Args") or section(text, "Attributes")
    described = re.findall(r"^ {4}\**(\w+): +\S", listed, re.MULTILINE)
    found += [f"'{name}' is not described" for name in arguments(thing) if name not in described]
    found += [f"'{name}' is no argument" for name in described if name not in arguments(thing)]
    if inspect.isfunction(thing):
        if thing.__annotations__.get("return") not in (None, "None") and "\nReturns:" not in text:
            found.append("no Returns")
        if re.search(r"^ +raise \w", inspect.getsource(thing), re.M) and "\nRaises:" not in text:
            found.append("no Raises")
    return found


def test_every_public_name_and_argument_is_described():
    assert {name: found for name, thing in PUBLIC.items() if (found := faults(thing))} == {}


def test_the_walk_reaches_every_kind_of_public_name():
    assert PUBLIC.keys() >= {
        "Study.best",
        "BOIS.paper",
        "ExternalProgram.__call__",
        "GaussianProcess.outliers_",
        "GaussianProcessSurrogate.train",
        "plot_front",
        "flowsheets.blocks.mixer",
        "flowsheets.blocks.ideal_gas.mixture_enthalpy",
        "flowsheets.costing.CostCurve.scaled",
        "flowsheets.reactor_flash.Parameters",
    }


def test_the_check_sees_what_a_docstring_lacks():
    def heat(flow, duty, *, loss=0) -> float:
        """heats a stream, with a loss

        Args:
            flow: in mol/s.
            duty:
            area: in m².
        """
        raise ValueError

    @dataclass
    class Undocumented:
        size: float

    assert faults(heat) == [
        "no first line that is a sentence",
        "'duty' is not described",
        "'loss' is not described",
        "'area' is no argument",
        "no Returns",
        "no Raises",
    ]
    assert faults(Undocumented) == ["no first line that is a sentence", "'size' is not described"]


def test_the_main_names_have_an_example():
    assert [name for name in NEED_AN_EXAMPLE if ">>> " not in PUBLIC[name].__doc__] == []


@pytest.mark.parametrize(
    "owner", sorted({n.split(".")[0] for n, v in PUBLIC.items() if ">>> " in (v.__doc__ or "")})
)
def test_the_examples_give_what_they_show(owner, tmp_path, monkeypatch):
    """A method's example may use the names that its class's example has made."""
    monkeypatch.chdir(tmp_path)
    shared, output = {}, []
    for name in (name for name in PUBLIC if name.split(".")[0] == owner):
        example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, shared, name, None, 0)
        doctest.DocTestRunner(verbose=False).run(example, out=output.append, clear_globs=False)
        shared = example.globs if name == owner else shared
    assert not output, "".join(output)
