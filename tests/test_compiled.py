"""The cache of compiled code never serves a kernel whose constants or callees have changed."""

import os
import subprocess
import sys

from tests.support import ROOT

KERNEL = "from cbs.compiled import kernel\n{}\n@kernel()\ndef value():\n    return {}\n"
FILES = {
    "__init__": "",
    "constants": "from .base import ONE\nTEN = 10 * ONE\n",
    "base": "from hw.one import ONE\n",
    "callee": KERNEL.format("", "100"),
    "by_constant": KERNEL.format("from package.constants import TEN", "TEN"),
    "by_callee": KERNEL.format("from package import callee", "callee.value()"),
    "unrelated": KERNEL.format("def later():\n    import package.base", "7"),
    "removed": KERNEL.format("", "8"),
}
REPORT = """
import importlib, sys
for name in sys.argv[1:]:
    value = importlib.import_module("package." + name).value
    print(value(), "cached" if value.stats.cache_hits else "compiled")
"""


def test_a_kernel_is_compiled_again_exactly_when_something_in_it_may_have_changed(tmp_path):
    package = tmp_path / "package"
    package.mkdir()
    (tmp_path / "hw").mkdir()
    (tmp_path / "hw/__init__.py").touch()
    (tmp_path / "hw/one.py").write_text("ONE = 1\n")
    for name, text in FILES.items():
        (package / f"{name}.py").write_text(text)

    def run(*modules):
        environment = os.environ | {"PYTHONPATH": str(ROOT), "NUMBA_CACHE_DIR": "cache"}
        command = [sys.executable, "-B", "-c", REPORT, *modules]
        output = subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)
        return output.splitlines()

    kernels = ("by_constant", "by_callee", "unrelated")
    assert run(*kernels, "removed") == ["10 compiled", "100 compiled", "7 compiled", "8 compiled"]
    (cache,) = (tmp_path / "cache").iterdir()
    (cache / "callee.renamed-3.py311.nbi").write_text("as Numba itself names its files")
    (tmp_path / "hw/one.py").write_text("ONE = 2\n")
    (package / "callee.py").write_text(KERNEL.format("", "200"))
    (package / "removed.py").unlink()

    assert run(*kernels) == ["20 compiled", "200 compiled", "7 cached"]
    owners = sorted(path.name.partition(".")[0] for path in cache.iterdir())
    assert owners == sorted([*kernels, "callee"] * 2)  # An index and the code, for each.
