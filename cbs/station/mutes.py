"""The operator's kill switch."""

from dataclasses import dataclass

from cbs.errors import InputError


@dataclass(frozen=True)
class Mutes:
    """Which SUs are muted."""

    everyone: bool = False
    names: frozenset[str] = frozenset()

    def covers(self, name: str) -> bool:
        """Is this SU muted?"""
        return self.everyone or name in self.names

    def adding(self, name: str | None) -> "Mutes":
        """Return these with one more SU muted, or with all if `name` is None."""
        return (
            Mutes(True, self.names) if name is None else Mutes(self.everyone, self.names | {name})
        )

    def resuming(self, name: str | None) -> "Mutes":
        """Return these with one SU's mute lifted, or with none left if `name` is None."""
        if name is None:
            return Mutes()
        if self.everyone:
            raise InputError(
                f"all SUs are muted, so {name} cannot resume alone; run `cbs resume` with no name"
            )
        return Mutes(False, self.names - {name})
