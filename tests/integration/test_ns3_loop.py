"""The ns-3 example, as its README runs it: the PU's MAC, PHY and rate control are not ours."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

from tests.support import free_port, require

EXAMPLES = Path(__file__).parents[2] / "examples"


def test_a_network_in_ns3_keeps_its_goodput_while_the_sus_transmit(tmp_path):
    require(shutil.which("g++") and Path("/usr/include/ns3").exists(), "libns3-dev")
    shutil.copy(EXAMPLES / "minimal_agent.py", tmp_path)
    folder = shutil.copytree(EXAMPLES / "ns3", tmp_path / "ns3")
    station = folder / "station.toml"
    text = station.read_text().replace(":5570", f":{free_port()}")
    station.write_text(text + "\n[web]\nenabled = false\n")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"

    # Minstrel-HT can take longer than this whole run to recover from the first probes.
    done = subprocess.run(
        [folder / "run", "--control=Aarf", "--seconds=8"],
        capture_output=True,
        text=True,
        env=os.environ | {"PATH": path},
        timeout=280,
    )

    assert done.returncode == 0, done.stderr
    summary = re.search(r"kept (\S+) of its (\S+) Mbit/s, .* on for (\S+)", done.stderr)
    kept, alone_mbps, on = map(float, summary.groups())
    assert 28 < alone_mbps < 32, "at 54 Mbit/s, 1500 bytes and their overhead take about 390 µs"
    assert kept >= 0.89, done.stderr
    assert on >= 0.5, done.stderr
    # The nearest SU is 82 dB from the client, which tolerates about -81 dBm: it must come close.
    nearest_dbm = [int(p) for p in re.findall(r"dBm: (-?\d+)", done.stderr)]
    assert max(nearest_dbm) > -12, done.stderr
