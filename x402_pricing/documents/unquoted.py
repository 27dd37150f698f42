"""Values whose type a YAML file leaves open."""

from decimal import Decimal

from ..values.money import to_number


class Unquoted(str):
    """Text from a file that YAML would take for something else: `no`, `4.10`, `08`. A rule accepts both readings."""

    @property
    def typed(self) -> Decimal | bool | None:
        truth = {"yes": True, "on": True, "no": False, "off": False}.get(self.lower())
        return to_number(self.replace("_", "")) if truth is None else truth
