"""An emulator, a station and its agents as separate processes, over real sockets."""

import ctypes
import json
import signal
import socket
import subprocess
import sys
import threading
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import IO, Any, Self

import numpy as np
import tomli_w

from cbs.control import keys
from cbs.daemon.operator import NotRunningError, ask_status
from cbs.emulator.channel import sub_band
from cbs.emulator.primaries import new_primaries
from cbs.emulator.scenario import Scenario
from cbs.emulator.tables import merged, station_tables
from cbs.station.status import Status

_PR_SET_PDEATHSIG = 1
_STOP_S = 5.0


def free_ports(count: int) -> list[int]:
    """Return different loopback TCP ports that nobody is using."""
    with ExitStack() as stack:
        probes = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [probe.getsockname()[1] for probe in probes]


class Testbed:
    """Writes the files into `folder`, and runs "emulator", "station" and each SU by that name.

    `changes` are tables of the station's file.
    """

    def __init__(
        self, folder: Path, scenario: Scenario, with_keys: bool = False, **changes: Any
    ) -> None:
        self.folder = folder
        self.names = [su.name for su in scenario.su]
        self.truths: list[dict[str, Any]] = []
        """Each line that the emulator has printed."""
        self.processes: dict[str, subprocess.Popen[bytes]] = {}
        self._reader: threading.Thread | None = None
        port, control_port = free_ports(2)
        scenario = scenario.model_copy(update={"port": port})
        primary = new_primaries(scenario.link, 0, np.random.default_rng(0))[0]
        address = f"tcp://127.0.0.1:{control_port}"
        control = {"bind": address} | ({"keys_dir": "keys"} if with_keys else {})
        station = station_tables(scenario) | {
            "control": control,
            "web": {"enabled": False},
        }
        self.tables = {
            "emulator": scenario.model_dump(mode="json", exclude_none=True),
            "station": merged(station, changes),
        }
        for index, su in enumerate(scenario.su):
            offset_hz, bandwidth_hz = sub_band(primary, index, len(scenario.su))
            key_files = {"key_file": f"keys/{su.name}.key", "station_key_file": "keys/station.pub"}
            self.tables[su.name] = {
                "name": su.name,
                "max_power_dbm": su.max_power_dbm,
                "offset_hz": offset_hz,
                "bandwidth_hz": bandwidth_hz,
                "control": {"connect": address} | (key_files if with_keys else {}),
                "transmitter": {"driver": "loopback", "port": port},
            }
        if with_keys:
            keys.create(folder / "keys", self.names)
        self.write()

    def write(self) -> None:
        """Write `tables` to their files."""
        for name, tables in self.tables.items():
            self.path(name).write_text(tomli_w.dumps(tables), encoding="utf-8")

    def path(self, name: str) -> Path:
        """Return a process's configuration file."""
        return self.folder / f"{name}.toml"

    def log(self, name: str) -> str:
        """Return all that a process has logged."""
        return (self.folder / f"{name}.log").read_text(encoding="utf-8")

    def start(
        self, *names: str, prefix: tuple[str, ...] = (), env: dict[str, str] | None = None
    ) -> None:
        """Start these processes, or all."""
        for name in names or self.tables:
            words = {"emulator": ["emulate", "--json"], "station": ["run"]}.get(name, ["agent"])
            with (self.folder / f"{name}.log").open("ab") as log:
                process = self.processes[name] = subprocess.Popen(
                    [*prefix, sys.executable, "-m", "cbs", *words, "--config", self.path(name)],
                    stdin=subprocess.DEVNULL,
                    stdout=subprocess.PIPE if name == "emulator" else log,
                    stderr=log,
                    env=env,
                    # Ctrl-C reaches only us, and we stop them in order.
                    start_new_session=True,
                    preexec_fn=_ending_with_us(),
                )
            if process.stdout:
                self._reader = threading.Thread(
                    target=self._read, args=[process.stdout], daemon=True
                )
                self._reader.start()

    def _read(self, lines: IO[bytes]) -> None:
        with lines:
            for line in lines:
                if line.endswith(b"\n"):
                    self.truths.append(json.loads(line))

    def status(self) -> Status | None:
        """Return the station's status, or None while it does not answer."""
        with suppress(NotRunningError, TimeoutError):
            return ask_status(self.folder / self.tables["station"].get("state_dir", "state"))
        return None

    def stop(self, *names: str, how: signal.Signals = signal.SIGTERM) -> None:
        """End these processes, and wait until they have gone."""
        processes = [self.processes.pop(name) for name in names if name in self.processes]
        for process in processes:
            process.send_signal(how)
            process.send_signal(signal.SIGCONT)
        for process in processes:
            try:
                process.wait(_STOP_S)
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()
        if "emulator" in names and self._reader:
            self._reader.join()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        # The station first, so that it can silence the agents and hear the PU's last word.
        self.stop("station")
        self.stop(*self.processes)


def _ending_with_us() -> Any:
    """Return what a child must call to be ended when this process is, even by `kill -9`."""
    if sys.platform != "linux":
        return None
    prctl = ctypes.CDLL(None).prctl
    return lambda: prctl(_PR_SET_PDEATHSIG, int(signal.SIGTERM))
