"""Loading settings, or a whole app, only to look at its prices."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from contextvars import ContextVar

from ..errors import ConfigError, StoreError
from ..store import open_store, sqlite_path

# Whether the store is wanted, or None while shops are opened to sell.
_reads_store: ContextVar[bool | None] = ContextVar("x402_pricing.dry_run", default=None)


@contextmanager
def dry_run(reads_store: bool) -> Iterator[None]:
    """A shop that is opened meanwhile creates no store, and does not start."""
    token = _reads_store.set(reads_store)
    try:
        yield
    finally:
        _reads_store.reset(token)


def is_dry_run() -> bool:
    return _reads_store.get() is not None


def store_exists(url: str | None) -> bool:
    path = sqlite_path(url)
    return path is None or path.is_file()


def _is_unused(url: str | None) -> bool:
    """Opening it to read would make its file or its tables."""
    if path := sqlite_path(url):
        return not path.is_file()
    try:
        with closing(open_store(url)) as store:
            return not store.stored_format()
    except (ConfigError, StoreError):  # which the shop reports, as it opens it
        return False


def store_to_open(url: str | None) -> str | None:
    reads_store = _reads_store.get()
    if reads_store is None or (reads_store and not _is_unused(url)):
        return url
    return "memory://"
