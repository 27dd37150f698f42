"""Finding buyers by any part of what the list shows of them.

No store can look up a part of a word. So a process that searches keeps a copy of the words, and
reads only those that are new. A charge changes none.
"""

import re
import threading
from weakref import WeakKeyDictionary

from ...processes import PerProcess
from ...store.base import Store
from ..records import KEY_PREFIX
from .rows import WORDS, Totals, words_id

_WHOLE_KEY = re.compile(f"{KEY_PREFIX}[0-9a-f]{{44}}([0-9a-f]{{4}})")


class _Copy:
    def __init__(self, origin: str) -> None:
        self.origin, self.last = origin, 0
        self.words: dict[str, str] = {}


_COPIES = PerProcess(WeakKeyDictionary[Store, _Copy])
_LOCK = PerProcess(threading.Lock)


def holders_matching(store: Store, totals: Totals, search: str) -> list[str]:
    text = search.lower().replace("\N{HORIZONTAL ELLIPSIS}", "...")
    text = _WHOLE_KEY.sub(rf"{KEY_PREFIX}...\1", text)
    head, dots, tail = text.partition("...")
    with _LOCK.get():
        words = _caught_up(store, totals).words
        if not dots:
            return [holder for holder, own in words.items() if text in own]
        return [
            holder
            for holder, own in words.items()
            if tail in own and (search.lower() in own or _has_shortened(own, head, tail))
        ]


def _has_shortened(words: str, head: str, tail: str) -> bool:
    return any(word.startswith(head) and word.endswith(tail) for word in words.split("\n"))


def _caught_up(store: Store, totals: Totals) -> _Copy:
    copies = _COPIES.get()
    if store not in copies or copies[store].origin != totals["origin"]:
        copies[store] = _Copy(totals["origin"])
    copy = copies[store]
    if copy.last > totals["last_words"]:  # the store was restored, or this request is overtaken
        copy = copies[store] = _Copy(totals["origin"])
    if copy.last < totals["last_words"]:
        for number, (holder, words) in store.items(WORDS, words_id(copy.last)):
            copy.last = int(number)
            if words:
                copy.words[holder] = words
            else:
                copy.words.pop(holder, None)
    return copy
