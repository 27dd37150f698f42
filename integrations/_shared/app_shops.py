"""The shops of one set of arguments, to which the apps of some frameworks add settings of their own."""

import threading
from collections.abc import Mapping
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

from x402_pricing.errors import log
from x402_pricing.pricing import Config, Pricing, open_shop
from x402_pricing.shop.for_web import Shop, ShopHandle

from .apps import apps_behind, list_prices_in_code
from .framework import Framework, Mounted, frameworks_in_use


class AppShops:
    def __init__(self, config: Config, arguments: Mapping[str, Any], main_app: Any) -> None:
        """`main_app` is one that keeps settings, or None."""
        self._config, self._arguments, self._main_app = config, arguments, main_app
        self._lock = threading.Lock()
        self._by_app: WeakKeyDictionary[Any, ShopHandle] = WeakKeyDictionary()
        self._main_settings = _settings_of(main_app)
        self.main_handle = self._open(main_app)

    @property
    def main(self) -> Shop:
        return self.main_handle.get()

    def catch_up(self) -> None:
        """`app.config` may be filled in after the middleware is added."""
        settings = _settings_of(self._main_app)
        if settings == self._main_settings:
            return
        outdated, fresh = self.main_handle, self._open(self._main_app)
        fresh.get().start()
        if not (outdated is fresh or self._is_shared(self._main_settings)):
            outdated.close()
        self.main_handle, self._main_settings = fresh, settings

    def for_app(self, app: Any) -> Shop:
        if app is self._main_app:
            return self.main
        with self._lock:
            if app not in self._by_app:
                differs = _settings_of(app) not in ({}, self._main_settings)
                self._by_app[app] = self._open(app) if differs else self.main_handle
            return self._by_app[app].get()

    def _is_shared(self, settings: Mapping[str, object]) -> bool:
        return isinstance(
            settings.get("X402_CONFIG") if self._config is None else self._config, Pricing
        )

    def _open(self, app: Any) -> ShopHandle:
        settings = _settings_of(app)
        handle = open_shop(self._config, self._arguments, settings)
        ignored = sorted(settings.keys() - {"X402_CONFIG"}) if self._is_shared(settings) else []
        if ignored:
            log.warning(
                "app.config has %s, but a Pricing is configured already; move it to Pricing(...)",
                ", ".join(ignored),
            )
        if framework := _framework_of(app):
            found = Mounted("", app, app, framework)
            handle.prepare_each(partial(list_prices_in_code, lambda: [found]))
        return handle


def app_with_settings(outermost: object) -> Mounted | None:
    """The one behind a middleware whose settings count. Of a dispatcher's apps, that is its default."""
    for found in apps_behind(outermost):
        assert found.framework
        if found.framework.settings_of(found.app) is not None:
            return found
        if default := dict(found.framework.mounts(found.app)).get(""):
            return app_with_settings(default)
    return None


def _framework_of(app: Any) -> Framework | None:
    """Of an app that keeps settings."""
    return next((each for each in frameworks_in_use() if each.settings_of(app) is not None), None)


def _settings_of(app: Any) -> dict[str, object]:
    framework = _framework_of(app)
    return (framework.settings_of(app) or {}) if framework else {}
