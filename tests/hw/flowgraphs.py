"""Debian's GNU Radio, which runs under the system's Python and so in a process of its own."""

import os
import subprocess
from contextlib import contextmanager
from pathlib import Path

from tests.support import ROOT, require

EXAMPLE = ROOT / "examples" / "gnuradio"
PYTHON = "/usr/bin/python3"


def require_gnuradio():
    require(Path("/usr/lib/python3/dist-packages/gnuradio/zeromq").exists(), "Debian's gnuradio")


@contextmanager
def gnuradio(*words, **options):
    """Run a script, and end it on leaving."""
    require_gnuradio()
    environment = {**os.environ, "PYTHONDONTWRITEBYTECODE": "1", "PYTHONPATH": str(EXAMPLE)}
    with subprocess.Popen(
        [PYTHON, *map(str, words)], env=environment, text=True, **options
    ) as process:
        try:
            yield process
        finally:
            process.kill()
