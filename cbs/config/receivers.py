"""The protected receivers: the `[[pu]]` tables, or else the one that `[link]` names."""

from collections.abc import Mapping
from typing import Any

from cbs.config.bounds import Pu
from cbs.config.station import PuSettings, StationSettings
from cbs.errors import InputError, suggest
from cbs.links.base import LinkSettings
from cbs.settings import lower_keys, validate


def protected_receivers(
    settings: StationSettings, link: LinkSettings, place: str
) -> tuple[LinkSettings, list[tuple[PuSettings, str, str]]]:
    """Return the link whose decoder serves them all, and the table, address and transmitter of each."""
    only = PuSettings(name=Pu.UNNAMED)
    tables = _tables(settings, link, place) or [(only, link)]
    try:
        receivers = [
            (pu, own.protected_receiver(), own.protected_transmitter()) for pu, own in tables
        ]
        return link.shared_by([own for _, own in tables]), receivers
    except InputError as error:
        if settings.observe_only and not settings.pu:
            # An observer that is told of no receiver counts all that its link's keys let through.
            return link, [(only, "", "")]
        raise InputError(f"{place}link: {error}") from None


def _tables(
    settings: StationSettings, link: LinkSettings, place: str
) -> list[tuple[PuSettings, LinkSettings]]:
    """Return each `[[pu]]` table, with the link's settings as its keys override them."""
    found: list[tuple[PuSettings, LinkSettings]] = []
    for number, table in enumerate(settings.pu, 1):
        here = f"{place}pu[{number}]."
        keys = lower_keys(table, here)
        pu = validate(
            PuSettings, {k: keys.pop(k) for k in PuSettings.model_fields if k in keys}, here
        )
        _check_keys(keys, link, here)
        given = {key: getattr(link, key) for key in link.model_fields_set}
        own = validate(type(link), given | keys, here)
        try:
            address = (own.protected_receiver(), own.protected_transmitter())
        except InputError as error:
            raise InputError(f"{here.rstrip('.')}: {error}") from None
        for other, its_link in found:
            if other.name == pu.name:
                raise InputError(
                    f"{place}two [[pu]] tables are named {pu.name!r}; give each its own name"
                )
            if address[0] and address == (
                its_link.protected_receiver(),
                its_link.protected_transmitter(),
            ):
                raise InputError(
                    f"{place}[[pu]] tables {other.name!r} and {pu.name!r} are both for {address[0]}; "
                    f"give each its own {' or '.join(link.receiver_keys)}"
                )
        found.append((pu, own))
    return found


def _check_keys(keys: Mapping[str, Any], link: LinkSettings, place: str) -> None:
    known = [*PuSettings.model_fields, *link.receiver_keys]
    for key in keys:
        if key in link.receiver_keys:
            continue
        if key in type(link).model_fields:
            raise InputError(
                f"{place}{key} cannot differ between receivers, since one decoder serves them all; "
                f"set it in [link]. A [[pu]] table takes {', '.join(known)}"
            )
        raise InputError(f"{place}{key} is not a known key; {suggest(key, known)}")
