"""The promises of the package as a whole."""

import ast
import graphlib
import inspect
import re
from pathlib import Path

import fpejax as fp

ROOT = Path(__file__).parent.parent
LAYERS = """_jax < numerics cache config < densities signals < models < operators < stepping < planning
    < methods < problems < plane < inference runs < plot paper selfcheck cli __main__"""
# Hooks between the package's own classes, which have no underscore because other modules call them.
INTERNAL = {"checks", "evolve", "extremes", "footprint", "held", "of_two", "prepare"}
RETURNED = {
    "Density",
    "Expectation",
    "FirstPassage",
    "FisherMatrix",
    "Fit",
    "Fluctuations",
    "Likelihood",
    "Solution",
    "States",
    "SweepResult",
}


def imports():
    """For each module of the package, the full names that it imports, wherever it does."""
    for path in set((ROOT / "fpejax").rglob("*.py")) - {ROOT / "fpejax" / "__init__.py"}:
        names = set()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                names |= {prefix + alias.name for alias in node.names}
        yield ".".join(path.relative_to(ROOT).with_suffix("").parts), names


def test_imports_point_one_way():
    level = {name: i for i, names in enumerate(LAYERS.split("<")) for name in names.split()}
    for module, names in imports():
        own = (name.split(".")[1] for name in names if name.startswith("fpejax."))
        assert all(level[part] <= level[module.split(".")[1]] for part in own), module


def test_imports_form_no_circle():
    graph = {module: names | {name.rpartition(".")[0] for name in names} for module, names in imports()}
    assert set(graph) <= set(graphlib.TopologicalSorter(graph).static_order())


def test_the_tricks_with_jax_stay_in_one_package():
    for module, names in imports():
        barred = ("jax._src",) if module.startswith("fpejax._jax.") else ("jax._src", "jax.extend", "jax.interpreters")
        assert not any(name.startswith(barred) for name in names), module


def signature(function):
    parameters = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()]
    return str(inspect.Signature([p for p in parameters if p.name != "self"]))


def describe(name, value):
    if not inspect.isclass(value):
        yield name + signature(value)
    elif issubclass(value, Warning | int):
        yield " ".join([name, *(f"{m.name}={m.value}" for m in getattr(value, "__members__", {}).values())])
    else:
        yield name + ("" if name in RETURNED else signature(value.__init__))
        inherited = dir(fp.Density) if value is not fp.Density and issubclass(value, fp.Density) else []
        for member in sorted({*dir(value), *getattr(value, "__dataclass_fields__", ())} - INTERNAL - set(inherited)):
            part = getattr(value, member, None)
            if not member.startswith("_") and (callable(part) or name in RETURNED):
                yield f"  .{member}{signature(part) if callable(part) else ''}"


def public_interface():
    named = {name: getattr(fp, name) for name in fp.__all__}
    named |= {f"plot.{name}": getattr(fp.plot, name) for name in fp.plot.__all__}
    return [line for name in sorted(named) for line in describe(name, named[name])]


def test_public_names_and_signatures_stay_as_released():
    assert public_interface() == (ROOT / "tests" / "public.txt").read_text().splitlines()


def test_the_reference_names_everything_public():
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert [name for name in [*fp.__all__, *fp.plot.__all__] if not re.search(rf"`{name}[`(]", reference)] == []
