"""Finding SoapySDR's Python binding, which distributions install outside any venv.

pip cannot install it. So after a normal import fails, the distribution's copy is loaded by its
path, which works only if the venv has the same minor version of Python.
"""

import os
import re
import sys
import threading
from importlib import import_module
from importlib.machinery import PathFinder
from importlib.util import module_from_spec
from pathlib import Path
from types import ModuleType

from hw.errors import SettingError

SYSTEM_FOLDERS = [
    "/usr/local/lib/python{version}/dist-packages",
    "/usr/local/lib/python{version}/site-packages",
    "/usr/lib/python3/dist-packages",
    "/usr/lib64/python{version}/site-packages",
    "/usr/lib/python{version}/site-packages",
]
_NAMES = ("_SoapySDR", "SoapySDR")
_OLDEST_MINOR_VERSION = 11
"""Of Python 3, as in `requires-python`."""
_INSTALL = (
    "on Debian or Ubuntu: sudo apt install --no-install-recommends python3-soapysdr, and your "
    "radio's module, such as soapysdr-module-rtlsdr or soapysdr-module-hackrf"
)
_loading = threading.Lock()


def load_binding() -> ModuleType:
    """Return the SoapySDR module, or raise SettingError with the remedy."""
    with _loading:
        try:
            soapy = import_module("SoapySDR")
        except ImportError:
            soapy = _load_from_system()
    if "SOAPY_SDR_LOG_LEVEL" not in os.environ:
        # Drivers announce themselves at every opening, which would fill the log while retrying.
        soapy.setLogLevel(soapy.SOAPY_SDR_WARNING)
    return soapy


def _load_from_system() -> ModuleType:
    """Load these two modules alone: on sys.path, the folder's old NumPy could shadow ours."""
    version = f"{sys.version_info.major}.{sys.version_info.minor}"
    folders = [folder.format(version=version) for folder in SYSTEM_FOLDERS]
    for folder in folders:
        specs = [PathFinder.find_spec(name, [folder]) for name in _NAMES]
        if not all(specs):
            continue
        try:
            for spec in filter(None, specs):
                sys.modules[spec.name] = module = module_from_spec(spec)
                if spec.loader:
                    spec.loader.exec_module(module)
        except ImportError as error:
            for name in _NAMES:
                sys.modules.pop(name, None)
            raise SettingError(
                f"SoapySDR in {folder} does not load: {error}. Install it again; {_INSTALL}"
            ) from None
        return sys.modules["SoapySDR"]
    for path in (path for folder in folders for path in Path(folder).glob("_SoapySDR.*")):
        if built := re.search(r"cpython-3(\d+)", path.name):
            remedy = (
                f"make the venv again with python3.{built[1]} -m venv"
                if int(built[1]) >= _OLDEST_MINOR_VERSION
                else f"cbs needs 3.{_OLDEST_MINOR_VERSION} or later, so build SoapySDR from source "
                f"for Python {version}, or use a later distribution, such as Debian 12 or Ubuntu 24.04"
            )
            raise SettingError(
                f"SoapySDR in {path.parent} is built for Python 3.{built[1]}, and cbs runs on "
                f"{version}; {remedy}"
            )
    raise SettingError(f"SoapySDR is not installed; {_INSTALL}")
