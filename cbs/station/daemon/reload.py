"""Reading the configuration again, on SIGHUP."""

from cbs.config import StationConfig, load_station
from cbs.control.keys import load_station_keys
from cbs.errors import InputError
from cbs.station.settings import MAX_SUS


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
    # Those that leave stay until they are silent, beside those that join.
    if len({su.name for su in (*old.settings.su, *new.settings.su)}) > MAX_SUS:
        return True
    return old.rules != new.rules or old.effective() | {"su": []} != new.effective() | {"su": []}
