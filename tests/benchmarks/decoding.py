"""`cbs decode`, with what it cost."""

import io
import subprocess
import sys
import time
from contextlib import redirect_stderr, redirect_stdout

from cbs.cli.main import main

# The command reports on itself, as a child's ru_maxrss starts from its parent's.
MEASURED_CBS = """
import re, sys, time
from cbs.cli.main import main
status = main(sys.argv[1:])
peak_kb = re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]
print(time.process_time(), peak_kb, file=sys.stderr)
sys.exit(status)
"""


def measured_decode(path, *words):
    """Return a new process's CPU time, its peak memory in MB and its number of ACKs."""
    with path.with_suffix(".json").open("w+") as out:
        command = [sys.executable, "-c", MEASURED_CBS, "decode", path, *map(str, words), "--json"]
        done = subprocess.run(command, stdout=out, stderr=subprocess.PIPE, text=True, check=True)
        out.seek(0)
        acks = sum('"outcome": "ack"' in line for line in out)
    cpu_s, peak_kb = map(float, done.stderr.split()[-2:])
    return cpu_s, peak_kb / 1024, acks


def timed_decode(path, *words):
    """Run it in this process, which has started up; return its CPU time and its number of ACKs."""
    with path.with_suffix(".json").open("w+") as out, redirect_stderr(io.StringIO()):
        started_s = time.process_time()
        with redirect_stdout(out):
            main(["decode", str(path), *map(str, words), "--json"])
        cpu_s = time.process_time() - started_s
        out.seek(0)
        return cpu_s, out.read().count('"outcome": "ack"')
