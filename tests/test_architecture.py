"""The rules of docs/architecture.md."""

import ast
import re

import pytest
from helpers import ROOT

# A module may import from its own layer and from those before it.
LAYERS = ["_base", "_problems", "suites", "operators", "kinds", "_algorithms.interface", "_algorithms", "_runs"]
LAYERS += ["_storage", "_evaluators", "_search", "_fitting", "optuna", "plots", "experiments", "_cli", "__main__"]
MODULES = {
    ".".join(path.relative_to(ROOT / "fwax").with_suffix("").parts): ast.parse(path.read_text("utf-8"))
    for path in sorted((ROOT / "fwax").rglob("*.py"))
    if path != ROOT / "fwax" / "__init__.py"
}
STANDARD = {"_replace", "_fields", "_asdict", "_make", "_exit"}


def layer_of(module):
    return LAYERS.index(max((layer for layer in LAYERS if f"{module}.".startswith(f"{layer}.")), key=len))


def imports(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{name.name}" for name in node.names)
        elif isinstance(node, ast.Import):
            yield from (name.name for name in node.names)


def own_imports(tree):
    return [name.removeprefix("fwax.") for name in imports(tree) if name.partition(".")[0] == "fwax"]


def test_imports_point_one_way():
    upward = [
        (name, other)
        for name, tree in MODULES.items()
        for other in own_imports(tree)
        if layer_of(other) > layer_of(name)
    ]
    assert not upward


def test_evaluators_know_nothing_of_algorithms():
    used = {other for name, tree in MODULES.items() if name.startswith("_evaluators") for other in own_imports(tree)}
    assert used and all(other.startswith(("_base", "_problems", "_evaluators")) for other in used)


@pytest.mark.parametrize("name", MODULES)
def test_no_module_reaches_into_anothers_private_names(name):
    nodes = list(ast.walk(MODULES[name]))
    defined = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    defined |= {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
    private = [node for node in nodes if isinstance(node, ast.Attribute) and re.match("_[^_]", node.attr)]
    own = [node for node in private if ast.unparse(node.value) in ("self", "cls", "super()")]
    allowed = defined | STANDARD | {node.attr for node in own}
    assert not {ast.unparse(node) for node in private if node.attr not in allowed}
    leaves = [other for other in own_imports(MODULES[name]) if re.match("_[^_]", other.rpartition(".")[2])]
    assert all(other in MODULES or f"{other}.__init__" in MODULES for other in leaves)


@pytest.mark.parametrize("name", [name for name in MODULES if name.startswith(("_search", "_storage"))])
def test_no_object_of_a_campaign_sets_anothers_attributes(name):
    nodes = [node for node in ast.walk(MODULES[name]) if isinstance(getattr(node, "ctx", None), ast.Store)]
    assert not [ast.unparse(n) for n in nodes if isinstance(n, ast.Attribute) and ast.unparse(n.value) != "self"]
    changed = [ast.unparse(node) for node in nodes if isinstance(node, ast.Subscript)]
    assert name.endswith(".ledger") or not [target for target in changed if re.search(r"\.(status|origin)\b", target)]


@pytest.mark.parametrize("name", MODULES)
def test_only_public_interfaces_are_used_and_nothing_is_patched(name):
    nodes, imported = list(ast.walk(MODULES[name])), [each for each in imports(MODULES[name]) if "fwax" not in each]
    assert not [each for each in imported if re.search(r"\._[^_]|^(jaxlib|dis|gc|ctypes)\b", each)]
    modules = {alias.asname or alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
    changed = [ast.unparse(n) for n in nodes if isinstance(n, ast.Attribute) and not isinstance(n.ctx, ast.Load)]
    assert not [each for each in changed if each.partition(".")[0] in modules or each.endswith("__init__")]
    read = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
    assert not read & {"co_code", "co_consts", "co_names", "set_current_trace", "settrace", "addFilter", "tb_frame"}


@pytest.mark.parametrize("name", MODULES)
def test_no_errors_text_is_searched(name):
    def searched(node):
        if isinstance(node, ast.Compare):
            return True
        return isinstance(node, ast.Call) and re.search(
            r"\.(search|match|sub|startswith|endswith)$", ast.unparse(node.func)
        )

    text = re.compile(r"(str|repr)\(error\)|\{error(!r)?\}|error\.(args|__notes__)")
    assert not [
        ast.unparse(node) for node in ast.walk(MODULES[name]) if searched(node) and text.search(ast.unparse(node))
    ]


def test_python_drives_the_optimizer_and_not_its_pauses():
    used = {
        other for name, tree in MODULES.items() if name.startswith(("_search", "optuna")) for other in own_imports(tree)
    }
    types = {f"_runs.pausing.{name}" for name in ("START", "OptimizerState", "Layout")}
    assert {other for other in used if other.startswith("_runs.pausing")} <= types and "_runs.optimizer.told" in used


def test_the_page_names_every_layer():
    page = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    assert all(f"`{layer.replace('.', '/')}" in page for layer in LAYERS[:-1])
