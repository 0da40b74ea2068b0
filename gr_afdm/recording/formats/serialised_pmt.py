"""GNU Radio's polymorphic types as its `pmt::serialize` writes them, read without GNU Radio.

Each value is a tag of one byte, then big-endian contents. A dictionary is a list of pairs. Its
links have the tag of a pair in old releases, and one of their own in new ones.
"""

import struct
from typing import Any

DEEPEST = 32  # a header nests three deep; this leaves room for tags, well inside Python's stack
SYMBOL, PAIR, VECTOR, DICT, UNIFORM_VECTOR, TUPLE = 2, 7, 8, 9, 10, 12
_CONSTANTS = {0: True, 1: False, 6: None}
_NUMBERS = {3: ">i", 4: ">d", 11: ">Q", 13: ">q"}
_COMPLEX = 5
_ITEM_BYTES = (1, 1, 2, 2, 4, 4, 8, 8, 4, 8, 8, 16)  # of uniform vectors, from u8 to c64


class Parser:
    """Reads values in turn. It raises EOFError where the bytes end, and ValueError on nonsense."""

    def __init__(self, data: bytes) -> None:
        self._data, self.at = data, 0

    def _take(self, count: int) -> bytes:
        if self.at + count > len(self._data):
            raise EOFError
        self.at += count
        return self._data[self.at - count : self.at]

    def _number(self, layout: str) -> Any:
        return struct.unpack(layout, self._take(struct.calcsize(layout)))[0]

    def value(self, depth: int = 0) -> Any:
        """Return the next value. A chain of pairs is a list, with the last pair's tail."""
        if depth > DEEPEST:
            raise ValueError("values are nested too deeply")
        tag, chain = self._number("B"), []
        while tag in (PAIR, DICT):
            chain.append(self.value(depth + 1))
            tag = self._number("B")
        tail = self._single(tag, depth)
        return [*chain, tail] if chain else tail

    def _single(self, tag: int, depth: int) -> Any:
        if tag in _CONSTANTS:
            return _CONSTANTS[tag]
        if tag in _NUMBERS:
            return self._number(_NUMBERS[tag])
        if tag == _COMPLEX:
            return complex(self._number(">d"), self._number(">d"))
        if tag == SYMBOL:
            return self._take(self._number(">H")).decode(errors="replace")
        if tag in (VECTOR, TUPLE):  # each item takes a byte or more, so a false count soon ends
            return tuple(self.value(depth + 1) for _ in range(self._number(">I")))
        if tag == UNIFORM_VECTOR and (kind := self._number("B") & 0x7F) < len(_ITEM_BYTES):
            count = self._number(">I")
            self._take(self._number("B"))  # padding
            return self._take(count * _ITEM_BYTES[kind])
        raise ValueError("a value is of no known type")

    def dictionary(self) -> dict[str, Any]:
        """Return the next value, which must be a dictionary. The first entry of a key counts."""
        chain = self.value() or [None]
        if not isinstance(chain, list) or not all(isinstance(pair, list) for pair in chain[:-1]):
            raise ValueError("it is no dictionary")
        return {
            key: rest[0] if len(rest) == 1 else rest
            for key, *rest in reversed(chain[:-1])
            if isinstance(key, str)
        }
