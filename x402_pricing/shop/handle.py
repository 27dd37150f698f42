"""What an integration keeps in place of a shop, so that a test can stand another in for it."""

import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from uuid import uuid4

from ..config.settings import Settings
from ..protocol.facilitator.client_interface import FacilitatorClient
from ..store import is_in_memory
from .shop import Shop


class ShopHandle:
    """Raises `ConfigError`."""

    def __init__(
        self,
        config: object,
        arguments: Mapping[str, object],
        app_config: Mapping[str, object] | None,
    ) -> None:
        self._given = config, arguments, app_config
        self._lock = threading.RLock()
        self._own: Shop | None = None
        self._preparations: list[Callable[[Shop], object]] = []
        self.get()

    def get(self) -> Shop:
        """The shop of the settings, or while a test is under way, its stand-in."""
        if _test is not None:
            return _test.stand_ins.get(self) or self._open_stand_in(_test)
        return self._own or self._open_own()

    def prepare_each(self, prepare: Callable[[Shop], object]) -> None:
        """Call it with every shop that this leads to, now or later."""
        with self._lock:
            self._preparations.append(prepare)
            for shop in (self._own, _test.stand_ins.get(self) if _test else None):
                if shop:
                    prepare(shop)

    def close(self) -> None:
        """Unlike `get().close()`, this never opens a shop."""
        shop = _test.stand_ins.get(self) if _test else self._own
        if shop:
            shop.close()

    def _open_own(self) -> Shop:
        with self._lock:
            if self._own is None:
                self._own = self._open(Settings(*self._given))
            return self._own

    def _open_stand_in(self, test: "_Test") -> Shop:
        with self._lock:
            if self not in test.stand_ins:
                if self._own:
                    self._own.upkeep.stop()  # or it would go on with the real store and facilitator
                    settings = self._own.settings
                else:
                    settings = Settings(*self._given, in_test=True)
                store = test.store_in_place_of(settings.root.store, self)
                test.stand_ins[self] = self._open(settings.through(test.facilitator, store))
            return test.stand_ins[self]

    def _open(self, settings: Settings) -> Shop:
        shop = Shop(settings)
        for prepare in self._preparations:
            prepare(shop)
        return shop


class _Test:
    def __init__(self, facilitator: FacilitatorClient, folder: Path) -> None:
        self.facilitator = facilitator
        self.stand_ins: dict[ShopHandle, Shop] = {}
        self._folder = folder
        self._stores: dict[object, str] = {}

    def store_in_place_of(self, url: str | None, handle: ShopHandle) -> str:
        """Shops that share a store share its stand-in. It is a file, to outlast an app's `close`."""
        unused = self._folder / f"{uuid4().hex}.db"
        return self._stores.setdefault(handle if is_in_memory(url) else url, f"sqlite:///{unused}")


# Not a context variable, since a test's client or server calls the app from other threads.
_test: _Test | None = None


@contextmanager
def selling_through(facilitator: FacilitatorClient) -> Iterator[None]:
    """Meanwhile every app in this process uses that facilitator, and an empty store."""
    global _test
    outer = _test
    with TemporaryDirectory(prefix="x402-pricing-", ignore_cleanup_errors=True) as folder:
        _test = test = _Test(facilitator, Path(folder))
        try:
            yield
        finally:
            _test = outer
            for shop in list(test.stand_ins.values()):
                shop.close()
