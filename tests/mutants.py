"""`make mutants`: run mutmut on the code that the safety rules rest on, and list the survivors.

mutmut passes over decorated functions and a module's constants, and many of the rules stand in just
those. So it works on a copy in build/mutants, in which both are written in a way that it does mutate.
It keeps its verdicts there, and a second run tries only what a change may have affected.
"""

import ast
import os
import shutil
import sys

import tomli_w

from tests.support import ROOT

WORK = ROOT / "build" / "mutants"
MUTATED = [
    "cbs/agent/machine.py",
    "cbs/policy/budget.py",
    "cbs/station/sus/*.py",
    *(f"cbs/station/{name}.py" for name in ["machine", "mutes", "outputs", "planner", "reasons"]),
    *(f"cbs/station/{name}.py" for name in ("source_watch", "state")),
    *(
        f"cbs/station/pu/{name}.py"
        for name in ["activity", "band", "belief", "jams", "packet_account"]
    ),
    *(f"cbs/station/pu/{name}.py" for name in ("proven", "quiet", "receiver", "tally")),
]
TESTS = ["tests/station/exact", "tests/agent/test_machine.py"]
UNUSED_PLUGINS = "cacheprovider doctest faulthandler junitxml logging unraisableexception warnings"
SETTINGS = {
    "source_paths": ["cbs"],
    "also_copy": ["hw"],
    "only_mutate": MUTATED,
    # Nearly all mutants of these kinds crash at once, or repeat another.
    "disable_mutation_types": ["argument.removal", "string.lower", "string.upper"],
    "pytest_add_cli_args_test_selection": TESTS,
    "pytest_add_cli_args": [
        *("--import-mode=importlib", "--noconftest", "--assert=plain", "--tb=no"),
        *(f"-pno:{name}" for name in UNUSED_PLUGINS.split()),
    ],
    "timeout_constant": 4.0,
    "use_git_change_detection": False,
}


class Exposing(ast.NodeTransformer):
    """Writes numbers in the place of their names and decorators as calls, and drops docstrings."""

    def __init__(self):
        self.numbers = {}

    def visit_Assign(self, node):
        target, value = node.targets[0], node.value
        both_tuples = isinstance(target, ast.Tuple) and isinstance(value, ast.Tuple)
        pairs = zip(target.elts, value.elts, strict=True) if both_tuples else [(target, value)]
        for name, number in pairs if node.col_offset == 0 else ():
            if isinstance(number, ast.Constant) and isinstance(number.value, int | float):
                self.numbers[name.id] = number
        return self.generic_visit(node)

    def visit_Expr(self, node):
        return ast.Pass() if isinstance(node.value, ast.Constant) else self.generic_visit(node)

    def visit_Name(self, node):
        return self.numbers.get(node.id, node) if isinstance(node.ctx, ast.Load) else node

    def visit_FunctionDef(self, node):
        self.generic_visit(node)
        decorators = [ast.unparse(each) for each in node.decorator_list]
        if decorators not in (["property"], ["contextmanager"]):
            return node
        node.decorator_list = []
        return [node, ast.parse(f"{node.name} = {decorators[0]}({node.name})").body[0]]


def copy_sources():
    skipped = shutil.ignore_patterns("__pycache__", "stored")
    for folder in ("cbs", "hw", "tests"):
        shutil.rmtree(WORK / folder, ignore_errors=True)
        shutil.copytree(ROOT / folder, WORK / folder, ignore=skipped)
    for path in (path for pattern in MUTATED for path in WORK.glob(pattern)):
        path.write_text(ast.unparse(Exposing().visit(ast.parse(path.read_text()))))
        shutil.copystat(ROOT / path.relative_to(WORK), path)
    # pytest needs a table here, or it would take the project's own from the folder above.
    tools = {"mutmut": SETTINGS, "pytest": {"ini_options": {"pythonpath": ["."]}}}
    (WORK / "pyproject.toml").write_text(tomli_w.dumps({"tool": tools}))


def add_operators():
    """Add two slips that mutmut lacks: `min` for `max`, and a call that is left out."""
    import libcst as cst
    from mutmut.mutation.mutators import mutation_operators

    def swap(node):
        if other := {"min": "max", "max": "min"}.get(node.value):
            yield node.with_changes(value=other)

    def leave_out(node):
        if isinstance(node.value, cst.Call | cst.Yield):
            yield node.with_changes(value=cst.Name("None"))

    mutation_operators.extend([(cst.Name, "name", swap), (cst.Expr, "assignment", leave_out)])


def main(words):
    copy_sources()
    os.chdir(WORK)
    os.environ["PYTEST_DISABLE_PLUGIN_AUTOLOAD"] = "1"
    # The tests must come from mutmut's copy, and not from where this file was found.
    del sys.modules["tests"], sys.modules["tests.support"]
    add_operators()
    from mutmut.__main__ import cli

    cli(["run", *words], standalone_mode=False)
    cli(["results"], standalone_mode=False)
    print(f"To see one: cd {WORK} && mutmut show NAME")


if __name__ == "__main__":
    main(sys.argv[1:])
