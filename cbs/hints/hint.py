"""A likely cause, and the settings that mend it."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field

# The keys that are not the link's own, as flags of `cbs decode` and in a station's file.
_PLACES = {
    "name": ("--link", "link.name"),
    "format": ("--format", "receiver.format"),
    "sample_rate_hz": ("--sample-rate", "receiver.sample_rate_hz"),
}


@dataclass(frozen=True, slots=True)
class Hint:
    """What was seen, and either the keys that mend it or some advice."""

    reading: str
    keys: Mapping[str, object] = field(default_factory=dict)
    advice: str = ""

    @property
    def as_flags(self) -> str:
        """The remedy for `cbs decode`.

        >>> Hint("", {"name": "wifi", "offset_hz": 5e6, "swap_iq": True}).as_flags
        'give --link wifi --set offset_hz=5000000 --set swap_iq=true'
        """
        words = [
            (f"{_PLACES[key][0]} " if key in _PLACES else f"--set {key}=") + _toml(value).strip('"')
            for key, value in self.keys.items()
        ]
        return f"give {' '.join(words)}" if words else self.advice

    @property
    def as_keys(self) -> str:
        """The remedy for a station's file.

        >>> Hint("", {"format": "ci16", "offset_hz": -2.5e5}).as_keys
        'set receiver.format = "ci16" and link.offset_hz = -250000'
        """
        words = [
            f"{_PLACES[key][1] if key in _PLACES else f'link.{key}'} = {_toml(value)}"
            for key, value in self.keys.items()
        ]
        return f"set {' and '.join(words)}" if words else self.advice


def _toml(value: object) -> str:
    return f"{value:.12g}" if isinstance(value, float) else json.dumps(value)
