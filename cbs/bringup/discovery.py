"""What SoapySDR has on this machine."""

import threading
from collections.abc import Iterator
from pathlib import Path
from queue import Empty, SimpleQueue
from types import ModuleType

from cbs.bringup.finding import Finding
from hw.errors import SettingError
from hw.soapy.binding import load_binding
from hw.soapy.port import installed_drivers

SEARCH_S = 15.0
"""How long one driver may look for its devices."""


def library() -> Finding:
    """Say where the binding is. Raises SettingError, with the remedy, if there is none."""
    soapy = load_binding()
    return Finding("SoapySDR", f"{soapy.getLibVersion()}, from {Path(soapy.__file__ or '').parent}")


def discover() -> Iterator[Finding]:
    """Report the binding, the drivers, and the devices that each driver finds."""
    try:
        yield library()
    except SettingError as error:
        yield Finding("SoapySDR", "cannot be loaded; only the soapy driver needs it", str(error))
        return
    soapy = load_binding()
    drivers = installed_drivers(soapy)
    for path in soapy.listModules():
        for name, problem in soapy.getLoaderResult(path).items():
            if problem:
                yield Finding("Driver", f"{name}: {problem}", f"remove or rebuild {path}")
    if not drivers:
        yield Finding("Drivers", "none", "install your radio's, such as soapysdr-module-rtlsdr")
        return
    yield Finding("Drivers", ", ".join(drivers))
    devices = [finding for driver in drivers for finding in _devices(soapy, driver)]
    yield from devices or [
        Finding(
            "Devices",
            "none found",
            "plug the radio in, stop other programs that use it, and join the group plugdev. A "
            "network radio may never be listed: give its address in `device`",
        )
    ]


def _devices(soapy: ModuleType, driver: str) -> Iterator[Finding]:
    answers: SimpleQueue[list[dict[str, str]]] = SimpleQueue()

    def search() -> None:
        answers.put([dict(found) for found in soapy.Device.enumerate({"driver": driver})])

    threading.Thread(target=search, daemon=True).start()
    try:
        found = answers.get(timeout=SEARCH_S)
    except Empty:
        remedy = "replug the radio, or remove that driver's package"
        yield Finding("Device", f"the search of the driver {driver} hangs", remedy)
        return
    for device in found:
        # A Pluto has a serial number too, but its driver picks by `uri`.
        keys = [key for key in ("uri", "serial", "addr") if device.get(key)][:1]
        pairs = "".join(f",{key}={device[key]}" for key in keys)
        yield Finding("Device", f'{device.get("label", driver)}: device = "driver={driver}{pairs}"')
