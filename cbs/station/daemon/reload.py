"""Reading the configuration again, on SIGHUP."""

from cbs.config import StationConfig, load_station
from cbs.control.keys import load_station_keys
from cbs.errors import InputError


def reread(old: StationConfig) -> StationConfig:
    """Return the configuration as it now stands on disk, or raise InputError."""
    new = load_station(old.path, old.forced_to_observe)
    if new.settings.state_dir != old.settings.state_dir:
        raise InputError(
            f"{old.path}: state_dir is now {str(new.settings.state_dir)!r}; it cannot change while "
            "the station runs, so restart it"
        )
    if new.settings.control.keys_dir and not new.settings.observe_only:
        load_station_keys(new.settings.control.keys_dir)
    return new


def needs_restart(old: StationConfig, new: StationConfig) -> bool:
    """Has anything changed but the list of SUs?"""
    return old.rules != new.rules or old.effective() | {"su": []} != new.effective() | {"su": []}
