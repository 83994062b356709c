"""The promises of the package as a whole."""

import ast
import inspect
import re
from pathlib import Path

import fpejax as fp

ROOT = Path(__file__).parent.parent
LAYERS = """_jax < numerics cache config < densities signals < models < operators < stepping < planning
    < methods < problems < inference runs < plot paper selfcheck cli __main__"""
# Hooks between the package's own classes, which have no underscore because other modules call them.
INTERNAL = {"checks", "evolve", "extremes", "footprint", "held", "of_two", "prepare"}
RETURNED = {"Density", "FirstPassage", "FisherMatrix", "Fit", "Fluctuations", "Likelihood", "Solution", "SweepResult"}


def test_imports_point_one_way():
    level = {name: i for i, names in enumerate(LAYERS.split("<")) for name in names.split()}
    for path in set((ROOT / "fpejax").rglob("*.py")) - {ROOT / "fpejax" / "__init__.py"}:
        own = level[path.relative_to(ROOT / "fpejax").parts[0].removesuffix(".py")]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for package, *parts in ((prefix + alias.name).split(".") for alias in node.names):
                    assert package != "fpejax" or level[parts[0]] <= own, (path, parts)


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
