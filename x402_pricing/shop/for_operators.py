"""All that the commands, the admin app and the gateway take from the core. It is not public."""

from ..billing.balance import debts_of
from ..billing.records import AUDIT, KEYS, OVERRIDES, PRICES, Record, shown
from ..billing.schemas import NewKey, Override, PriceObject, Strict
from ..config.schema import Upstream
from ..config.settings import Settings, check_admin_token
from ..documents.functions import read_named
from ..documents.nesting import load_json
from ..documents.validation import config_error
from ..ledger.entries import STATES
from ..ledger.refunds import every_refund
from ..ledger.stored import FIELDS, as_row, load_entry, scan_open
from ..prices.engine import DEFAULT_TIERS
from ..prices.simulation import simulate
from ..rates.layers import timestamp
from ..rates.overrides import ID_FIELDS, SCOPES, Caller, free_tokens_warnings, rates_set_by
from ..rates.usage import Usage
from ..store import is_in_memory, sqlite_path
from ..values.money import format_money, plain
from ..web.patterns import METHODS
from ..web.request import SampleRequest
from ..web.sessions import session_of_this_loop
from .demand import share_demand
from .discovery import payment_info
from .live_check import check_live
from .looking import only_looking, store_exists
from .preview import NOT_PRICED, Found, find_route, preview, preview_route, sample_request
from .shop import Shop
from .stats import SPANS, series
from .warnings import route_warnings

__all__ = [
    "AUDIT",
    "DEFAULT_TIERS",
    "FIELDS",
    "ID_FIELDS",
    "KEYS",
    "METHODS",
    "NOT_PRICED",
    "OVERRIDES",
    "PRICES",
    "SCOPES",
    "SPANS",
    "STATES",
    "Caller",
    "Found",
    "NewKey",
    "Override",
    "PriceObject",
    "Record",
    "SampleRequest",
    "Settings",
    "Shop",
    "Strict",
    "Upstream",
    "Usage",
    "as_row",
    "check_admin_token",
    "check_live",
    "config_error",
    "debts_of",
    "every_refund",
    "find_route",
    "format_money",
    "free_tokens_warnings",
    "is_in_memory",
    "load_entry",
    "load_json",
    "only_looking",
    "payment_info",
    "plain",
    "preview",
    "preview_route",
    "rates_set_by",
    "read_named",
    "route_warnings",
    "sample_request",
    "scan_open",
    "series",
    "session_of_this_loop",
    "share_demand",
    "shown",
    "simulate",
    "sqlite_path",
    "store_exists",
    "timestamp",
]
