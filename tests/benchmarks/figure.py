"""One measured figure, and its target if it has one."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Figure:
    name: str
    value: float
    unit: str = ""
    at_least: float | None = None
    at_most: float | None = None

    @property
    def met(self):
        return (self.at_least is None or self.value >= self.at_least) and (
            self.at_most is None or self.value <= self.at_most
        )

    def __str__(self):
        bounds = [(">=", self.at_least), ("<=", self.at_most)]
        target = " and ".join(f"{sign} {bound:g}" for sign, bound in bounds if bound is not None)
        verdict = f"target {target}: {'met' if self.met else 'MISSED'}" if target else ""
        return f"  {self.name:<66} {self.value:>10.4g} {self.unit:<10} {verdict}".rstrip()
