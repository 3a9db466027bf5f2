"""What can go wrong with a radio."""


class SettingError(ValueError):
    """A setting or file that can never work. The message names it and what would work."""


class RadioError(RuntimeError):
    """A fault that may pass, such as an unplugged device. Close the radio and open it again."""
