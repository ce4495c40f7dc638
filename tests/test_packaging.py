import ast
import re
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest

from stc.errors import InputError
from stc.extras import require

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
EXTRAS = PROJECT["optional-dependencies"]


def canonical(requirements):
    return {re.match(r"[\w.-]+", text)[0].lower().replace("_", "-") for text in requirements}


def imported(folder):
    """The distributions that a folder's code imports, directly or through `require` and `importorskip`."""
    modules = set()
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                modules |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                modules.add(node.module)
            elif isinstance(node, ast.Call) and re.search(
                r"\b(require|importorskip)$", ast.unparse(node.func)
            ):
                modules |= {first.value for first in node.args[:1] if isinstance(first, ast.Constant)}
    outside = {name.partition(".")[0] for name in modules} - {"stc", "tests", *sys.stdlib_module_names}
    providers = packages_distributions()
    return canonical(providers.get(name, [name])[0] for name in outside)


def test_the_package_declares_exactly_what_it_imports():
    optional = [text for extra, texts in EXTRAS.items() if extra != "dev" for text in texts]
    # Of Neuroglancer, only the files of its client are served. Dask makes its certificates with cryptography.
    assert imported("stc") | {"neuroglancer", "cryptography"} == canonical(PROJECT["dependencies"] + optional)


def test_the_tests_import_only_what_is_declared():
    optional = [text for texts in EXTRAS.values() for text in texts]
    assert imported("tests") <= canonical(PROJECT["dependencies"] + optional)


def test_a_missing_extra_gives_the_install_command(monkeypatch):
    module = "dask_jobqueue"
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=r'dask_jobqueue is not installed.*pip install "\.\[slurm\]"'):
        require(module, "slurm")


def test_the_citation_has_the_package_version():
    assert f"\nversion: {PROJECT['version']}\n" in (ROOT / "CITATION.cff").read_text()
