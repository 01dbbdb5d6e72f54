"""Which folder may import which."""

import ast
from graphlib import TopologicalSorter

from tests.support import REPOSITORY

PACKAGE = REPOSITORY / "lightning_bilevel"


def imported_by(path):
    """Every name that a file imports, anywhere in it, in full."""
    package = path.relative_to(REPOSITORY).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (tuple(alias.name.split(".")) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) - node.level + 1] if node.level else ()
            yield from ((*base, *filter(None, (node.module or "").split(".")), alias.name) for alias in node.names)


IMPORTS = {path.relative_to(PACKAGE).with_suffix("").parts: set(imported_by(path)) for path in PACKAGE.rglob("*.py")}
OWN = {file: {name[1:] for name in names if name[0] == "lightning_bilevel"} for file, names in IMPORTS.items()}


def uses(top):
    return {name[0] for file, names in OWN.items() if file[0] == top for name in names} - {top}


def test_there_is_no_circle_between_the_top_folders():
    tops = {file[0] for file in OWN} - {"__init__"}
    assert set().union(*map(uses, tops)) <= tops  # A name from the package's own `__init__` would hide a circle.
    assert set(TopologicalSorter({top: uses(top) for top in tops}).static_order()) == tops


def test_the_mathematics_stands_below_the_rest_and_knows_nothing_of_lightning():
    assert uses("numerics") == set()
    assert uses("implicit") == {"derivatives", "numerics"}
    assert uses("solvers") == {"derivatives", "errors", "implicit", "numerics"}
    for file, names in IMPORTS.items():
        assert file[0] not in ("numerics", "implicit", "solvers") or "lightning" not in {name[0] for name in names}


def test_nothing_outside_the_default_solver_imports_its_parts():
    folder = ("solvers", "adaptive")
    outside = {name for file, names in OWN.items() if file[:2] != folder for name in names if name[:2] == folder}
    assert outside == {(*folder, "AdaptiveTPHSD")}
