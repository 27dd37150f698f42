"""What an operator does with route prices."""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from ...billing.records import ROUTE_PRICES, Record
from ...checkout.route import RouteDefinition
from ...checkout.services import Services
from ...config.live_price import as_stored, as_text
from ...config.settings import Settings
from ...errors import ConfigError, RequestError, excerpt, under
from ...prices.kinds.managed import Managed
from ...web.patterns import ANY_METHOD
from ...web.tool_request import TOOL
from .announcing import announced
from .checks import check_with, define, doubts_of, spelled
from .following import GONE, OUTDATED, Follower, OwnRoute
from .names import name_meant, nearest, on_the_path, pattern_of
from .originals import Original, is_free, spec_of

_BY_ITS_HANDLER = "Its handler makes its price for each request, so change that in the code."
_ALSO_BY_ITS_HANDLER = (
    "Its handler also asks for a payment. A route of the settings wins over that; "
    "otherwise a request that has paid less gets a 500."
)
_TWICE = "The code gives this route several prices, so it is not clear which one is meant."


class App(NamedTuple):
    is_here: bool  # in this process
    priced_by_handlers: set[str]  # the names of those routes


class Known(NamedTuple):
    original: Original
    own: OwnRoute | None  # None if another process sells it


class Checked(NamedTuple):
    route: Known
    fields: Record  # to store
    warnings: list[str]


class RoutePrices:
    """`RequestError` is raised for a route that cannot be changed, and `ConfigError` for what is miswritten."""

    def __init__(
        self, settings: Settings, services: Services, follower: Follower, app: App
    ) -> None:
        self._settings, self._services, self._records = settings, services, services.records
        self._follower, self._app = follower, app

    def known(self) -> dict[str, list[Known]]:
        """By name. An app's own admin API sees only that app's."""
        every = [Known(own.original, own) for own in self._follower.every()]
        if not self._app.is_here:
            every += [Known(each, None) for each in announced(self._records.store, self._settings)]
        by_name: dict[str, list[Known]] = {}
        for each in every:
            by_name.setdefault(each.original.name, []).append(each)
        return {name: _charging(alike) for name, alike in by_name.items()}

    def priced_by_handlers(self) -> list[str]:
        return sorted(self._app.priced_by_handlers)

    def _find(self, route: str, known: dict[str, list[Known]]) -> Known:
        with under("route"):
            name = name_meant(route, known)
            if name is None and name_meant(route, self._app.priced_by_handlers):
                raise RequestError(400, "route_is_fixed", _BY_ITS_HANDLER)
        if name is None:
            close = nearest(route, known)
            hint = f"The nearest: {', '.join(close)}." if close else "Give it one in the settings."
            if not self._app.is_here:
                hint += " A price in code is known here once its app has had a priced request."
            message = f"No route {excerpt(route.strip(), 200)} has a price. {hint}"
            raise RequestError(404, "no_such_route", message)
        if len({each.original.id for each in known[name]}) > 1:
            raise RequestError(400, "route_is_fixed", _TWICE)
        return known[name][0]

    def hints(self, method: str, path: str) -> list[str]:
        """For a request that was tried, and that met no price in this process."""
        known = self.known()
        names, hints = [*known, *self._app.priced_by_handlers], []
        for name in on_the_path(path, names) if method != TOOL else ():
            if name.partition(" ")[0] not in (ANY_METHOD, method):
                hints.append(f"this path is priced under another method: {name}")
            elif name not in known:
                hints.append(f"the handler of {name} makes its price, which cannot be tried here")
            elif not known[name][0].own:
                hints.append(f"{name} is priced in its app's process, and cannot be tried here")
        close = nearest(f"{method} {path.lstrip('/') if method == TOOL else path}", names)
        return hints[:3] or ([f"the nearest: {', '.join(close)}"] if close else [])

    def why_fixed(self, route: str) -> str | None:
        try:
            self._find(route, self.known())
        except (RequestError, ConfigError) as error:
            return str(error)
        return None

    def spelling_of(self, route: str) -> str | None:
        try:
            found = self._find(route, self.known())
        except (RequestError, ConfigError):
            return None
        if found.own:
            return found.own.spelling(self._settings)
        record = self._stored().get(found.original.id)
        if record and not self._problem_with(record, found):
            return as_text(record["price"])
        return spelled(self._settings, found.original, spec_of(found.original))

    def _stored(self) -> dict[str, Record]:
        return {record["id"]: record for record in self._records.listed(ROUTE_PRICES)}

    def listed(self) -> list[Record]:
        """Oldest first. One that is not in force is left out if its route has one that is."""
        known, stored = self.known(), self._stored()
        rows = []
        for record in stored.values():
            alike = known.get(record["route"], [])
            own = next((each for each in alike if each.original.id == record["id"]), None)
            if own or not any(each.original.id in stored for each in alike):
                rows.append(self._row(record, own or next(iter(alike), None)))
        return rows

    def _row(self, record: Record, found: Known | None) -> Record:
        problem = self._problem_with(record, found)
        words = found.own.route.bound.describe() if found and found.own and not problem else None
        return {
            "id": record["id"],
            "route": record["route"],
            "price": record["price"],
            "description": words or record["description"],
            "configured": found.original.words if found else None,
            "updated_at": record["updated_at"],
            "problem": problem,
        }

    def _problem_with(self, record: Record, found: Known | None) -> str | None:
        if found is None:
            return GONE
        if found.original.id != record["id"]:
            return OUTDATED
        if found.own:
            return found.own.problem
        try:
            self._define(found, record["price"])
        except ConfigError as error:
            return f"This route cannot take it: {error}"
        return None

    def _define(self, found: Known, given: object) -> RouteDefinition:
        spec = found.own.spec if found.own else spec_of(found.original)
        return define(self._settings, found.original, spec, given)

    def check(self, route: str, price: object) -> Checked:
        """It changes nothing."""
        known = self.known()
        found = self._find(route, known)
        original, default = found.original, self._settings.default_price
        self._records.refresh()
        with under("price"):
            definition = self._define(found, price)
            given = as_stored(price)
            if found.own:
                self._follower.checked(found.own, given)
            warnings = [
                *doubts_of(definition.price, original, default),
                *_overlaps(original, known),
            ]
            # Another process's facilitator may not be the one that these settings name.
            can_ask = found.own or self._settings.names_a_facilitator
            needs_asking = not is_free(definition.price)
            if needs_asking and not (
                can_ask and check_with(self._services.facilitator, definition)
            ):
                warnings.append("The facilitator could not be asked whether it takes this price.")
        for part in definition.price.walk():
            if isinstance(part, Managed) and part.subject not in self._records.prices:
                warnings.append(f"{part.subject} has no price object, so requests get a 503.")
        if original.name in self._app.priced_by_handlers:
            warnings.append(_ALSO_BY_ITS_HANDLER)
        fields = {"route": original.name, "price": given, "wallets": original.wallets}
        fields["description"] = definition.price.describe()
        return Checked(found, fields, list(dict.fromkeys(warnings)))

    def put(self, route: str, price: object, actor: str) -> tuple[Record, list[str]]:
        """With warnings."""
        found, fields, warnings = self.check(route, price)
        record_id = found.original.id
        record = self._records.change(ROUTE_PRICES, record_id, lambda _: fields, actor, True)
        assert record
        return self._row(record, found), warnings

    def delete(self, route: str, record_id: str, actor: str) -> None:
        """With no `record_id`, it leaves alone a route of the same name that pays other wallets."""
        known, stored = self.known(), self._stored()
        with under("route"):
            name = name_meant(route, [*known, *(record["route"] for record in stored.values())])
        if name is None:
            self._find(route, known)
        named = [record for record in stored.values() if record["route"] == name]
        originals = [each.original for each in known.get(name or "", ())]
        if record_id:
            doomed = [record for record in named if record["id"] == record_id]
        else:
            ids, wallets = {each.id for each in originals}, {each.wallets for each in originals}
            doomed = [record for record in named if record["id"] in ids]
            doomed = doomed or [each for each in named if not wallets or each["wallets"] in wallets]
        if not doomed:
            hint = " To remove one that is not in force, give its id too." if named else ""
            raise RequestError(404, "no_live_price", f"{name} has its configured price.{hint}")
        for record in doomed:
            with suppress(KeyError):  # someone else was sooner
                self._records.change(ROUTE_PRICES, record["id"], lambda _: None, actor)


def _charging(alike: list[Known]) -> list[Known]:
    """Of routes with one name. The settings win over the code, unless they make it free."""
    configured = [each for each in alike if not each.original.is_in_code][:1]
    in_code = [each for each in alike if each.original.is_in_code]
    return (
        configured if configured and not configured[0].original.is_free else in_code or configured
    )


def _overlaps(original: Original, known: dict[str, list[Known]]) -> Iterator[str]:
    if original.name.startswith(f"{TOOL} "):
        return
    pattern = pattern_of(original.name)
    is_earlier = True
    for name, (other, *_) in known.items():
        is_earlier = is_earlier and name != original.name
        if name == original.name or name.startswith(f"{TOOL} "):
            continue
        if other.original.is_in_code:
            if not original.is_in_code and pattern.covers(pattern_of(name)):
                yield f"Unless it is free, this price wins over that of {name} in the code."
        elif is_earlier and pattern_of(name).covers(pattern):
            is_free_now = other.own.route.free if other.own else other.original.is_free
            if not (original.is_in_code and is_free_now):
                yield f"{name} in the settings takes this route's requests; change that one."
