"""Imports point down the list in docs/contributing.md."""

import ast

import pytest
from helpers import ROOT

PACKAGE = ROOT / "picard_diffusion"
ORDER = [
    *("__init__", "__main__", "cli", "service", "loading", "settings", "pipelines", "scheduler"),
    *("engine", "tape", "rounds", "workers", "networks", "objects", "langevin", "solver"),
    *("internals", "options", "psnr", "observer", "report", "checks", "demo", "notes", "files"),
]


def imports(part):
    """The package's own parts that this one imports, and the libraries."""
    ours, libraries = set(), set()
    for path in [*PACKAGE.glob(f"{part}.py"), *PACKAGE.glob(f"{part}/**/*.py")]:
        folders = path.relative_to(PACKAGE).parts[:-1]
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                libraries |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                libraries.add(node.module.partition(".")[0])
            elif isinstance(node, ast.ImportFrom) and node.level > len(folders):
                names = [node.module] if node.module else [alias.name for alias in node.names]
                ours |= {name.partition(".")[0] for name in names}
    return ours - {part}, libraries


def test_every_part_has_its_place():
    parts = {path.relative_to(PACKAGE).parts[0] for path in PACKAGE.glob("**/*.py")}
    assert {part.removesuffix(".py") for part in parts} == set(ORDER)


@pytest.mark.parametrize("part", ORDER)
def test_imports_point_down(part):
    ours, libraries = imports(part)
    assert ours <= set(ORDER[ORDER.index(part) + 1 :])
    assert "picard_diffusion" not in libraries  # An absolute import would get past the line above.
    if ORDER.index(part) > ORDER.index("scheduler") and part != "internals":
        assert "diffusers" not in libraries
