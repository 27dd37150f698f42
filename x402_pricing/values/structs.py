"""A record that is written like a `NamedTuple`, for those that every request makes or reads.

It is made, copied and read several times as fast. Type checkers take it for a `NamedTuple`, since
only then do they check `_replace`. But it is no tuple: it can be unpacked and indexed, and cannot
be stored as JSON, or be equal to one.
"""

from typing import TYPE_CHECKING

__all__ = ["Struct"]

if TYPE_CHECKING:
    from typing import NamedTuple as Struct
else:
    import msgspec
    from msgspec.structs import astuple

    class Struct(msgspec.Struct, frozen=True):
        _replace = msgspec.Struct.__replace__

        def __iter__(self):
            return iter(astuple(self))

        def __getitem__(self, index):
            return astuple(self)[index]
