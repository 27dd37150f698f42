"""How well a part of a request meets a rule's condition, given all the ways in which a handler may read it."""

import math
from collections.abc import Iterator
from enum import IntEnum, auto

from ...values.money import to_number
from ...web.inputs.sent import Batch, Input, Kind
from .conditions import Test, compile_test

_TRUTHS = dict.fromkeys(("true", "t", "yes", "y", "on", "1"), True)
_TRUTHS |= dict.fromkeys(("false", "f", "no", "n", "off", "0"), False)
_LONGEST_NUMBER, _LONGEST_LIST = 100, 10_000


class Fit(IntEnum):
    """A rule fits as well as the worst of its conditions."""

    NO = auto()
    IN_A_BATCH = auto()  # an item of a list would meet it
    PERHAPS = auto()  # some handlers would read it so
    PRESUMED = auto()  # its text did before a schema changed that, or its default nearly does
    YES = auto()


class Condition:
    def __init__(self, expected: object) -> None:
        self.test = compile_test(expected)
        options = list(_options(expected))
        self.asks_if_sent = "*" in options
        self.texts = [each for each in options if isinstance(each, str) and each != "*"]
        self._truths = {each for each in options if isinstance(each, bool)}
        # Such a word may be no truth value at all, as with the country "no".
        self._words = {_truth_spelled(each) for each in options if str(each) != "0"} - {None}
        self._value_test = _any_of([each for each in options if each != "*"])
        self._text_test = _any_of(self.texts)
        self._names_a_number = any(text.strip("-*").isdigit() for text in self.texts)
        self._number_test = _any_of([each for each in options if not isinstance(each, str | bool)])
        self._typed_test = _any_of([same for each in options for same in _in_other_types(each)])
        is_all_text = len(self.texts) == len(options)
        self._has_one_reading = is_all_text and not (self._words or self._names_a_number)

    def fit(self, found: Input) -> Fit:
        if isinstance(found, Batch):
            is_met = any(self.fit(part) is not Fit.NO for part in found.parts)
            return Fit.IN_A_BATCH if is_met else Fit.NO
        sent, value = found.sent, found.value
        # A name against a name, as in a long table of models, which shows in the benchmark.
        if self._has_one_reading and type(value) is str and sent == value.strip() == value:
            return Fit.YES if self._text_test(value) else Fit.NO
        kind = found.kind
        if kind is Kind.TYPED and isinstance(value, list) and len(value) == 1:
            [value] = value  # as a key of the query gives it, where the handler takes a list
        if (self.asks_if_sent and sent is not None) or self._value_test(value):
            return Fit.YES
        if kind is Kind.TYPED and not isinstance(value, str) and self._typed_test(value):
            return Fit.YES
        if isinstance(sent, str) and sent != value and self._text_test(sent):
            return Fit.PRESUMED
        if kind is Kind.INVALID or not self._may_be_read_so(value, kind):
            return Fit.NO
        if sent is not None:
            return Fit.PERHAPS
        return Fit.NO if isinstance(value, str) else Fit.PRESUMED  # a default is no buyer's trick

    def _may_be_read_so(self, value: object, kind: Kind) -> bool:
        if value is None:
            return False
        if self._truths and self._truths & _truths_of(value, kind):
            return True
        if self._words and _truth_spelled(value) in self._words:
            return True
        if isinstance(value, list):
            return len(value) > _LONGEST_LIST or any(map(self._value_test, value))
        if kind is Kind.TYPED:
            return False
        if isinstance(value, str):
            stripped = value.strip()
            if stripped != value and self._text_test(stripped):
                return True
            return self._names_a_number and self._text_test(_as_int(value))
        is_cut_by_int = value is True or (isinstance(value, float) and math.isfinite(value))
        return is_cut_by_int and self._number_test(int(value))  # type: ignore[call-overload]


def _options(expected: object) -> Iterator[object]:
    if isinstance(expected, list | tuple | set | frozenset):
        for each in expected:
            yield from _options(each)
    else:
        yield expected


def _any_of(options: list[object] | list[str]) -> Test:
    if not options:
        return lambda value: False
    return compile_test(options[0] if len(options) == 1 else options)


def _in_other_types(option: object) -> Iterator[object]:
    """A rule may spell a value as buyers send it, such as "1" for a field that becomes True."""
    number = int(option) if isinstance(option, bool) else to_number(option)
    truth = _truth_spelled(option)
    yield from (each for each in (number, truth) if each is not None)


def _truth_spelled(value: object) -> bool | None:
    return _TRUTHS.get(str(value).strip().lower()) if isinstance(value, str | int) else None


def _truths_of(value: object, kind: Kind) -> set[bool]:
    if not isinstance(value, str):
        return {bool(value)}
    if not value:
        return {False}
    truth = _truth_spelled(value)
    if truth is None:
        return {True, False}
    # In JSON it need not have been text, and a plain `if` takes any text for true.
    return {truth, True} if kind is Kind.JSON else {truth}


def _as_int(text: str) -> int | None:
    """If it is another spelling of one, such as "+05"."""
    try:
        number = int(text) if len(text) <= _LONGEST_NUMBER else None
    except ValueError:
        return None
    return None if str(number) == text else number
