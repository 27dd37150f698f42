"""All that the commands, the admin app and the gateway take from the core. It is not public."""

from ..billing.balance import debts_of
from ..billing.overview import list_buyers
from ..billing.records import AUDIT, KEYS, OVERRIDES, PRICES, Record, shown
from ..billing.schemas import NewKey, Override, PriceObject, Strict
from ..config.json_schema import settings_schema
from ..config.routes import target_of
from ..config.schema import Upstream
from ..config.settings import Settings, check_admin_token
from ..documents.functions import read_named
from ..documents.nesting import load_json
from ..documents.validation import config_error
from ..flow import drive
from ..ledger.entries import STATES
from ..ledger.resolving import NotWaiting, WrongWord, can_be_corrected
from ..ledger.search import Filter, trouble_with
from ..ledger.stored import as_row
from ..ledger.sums.cells import add_up
from ..ledger.sums.reading import rebuild_sums
from ..prices.demand.engine import DEFAULT_TIERS
from ..prices.demand.sharing import catch_up_on_all, learn_all_demand
from ..prices.demand.simulation import simulate
from ..prices.outgoing.headers import HOP_BY_HOP, admitted, is_passed_on
from ..prices.outgoing.paths import spelling_of
from ..prices.outgoing.targets import Address, Target, query_key
from ..protocol.networks import TEST_NETWORKS
from ..protocol.schemes.signing import with_evm_schemes
from ..rates.cards.fields import PATCH_FIELDS, REQUEST_TYPES
from ..rates.cards.layers import timestamp
from ..rates.cards.overrides import ID_FIELDS, SCOPES, Caller, patch_warnings, rates_set_by
from ..rates.usage import Usage
from ..store import is_in_memory, sqlite_path
from ..values.money import format_money, plain
from ..web.on_loop.sessions import session_of_this_loop
from ..web.patterns import METHODS
from ..web.request import SampleRequest
from .channels.listing import latest_transfers, list_channels, total_of_channels
from .discovery import payment_info
from .dry_run import dry_run, store_exists
from .operations.copying import copy_store
from .operations.export import local_time, payments_as_csv, report_as_csv
from .operations.filters import (
    Times,
    read_filter,
    read_money,
    read_times,
    read_zone,
    routes_on_record,
)
from .operations.live_check import check_live
from .operations.preview import (
    NOT_PRICED,
    Found,
    Preview,
    find_route,
    preview,
    preview_route,
    preview_tool,
    sample_request,
)
from .operations.reports import Report, make_report, steps_and_routes, total_matching
from .operations.warnings import route_warnings
from .shop import Shop
from .upkeep.buyer_list import update_buyer_list
from .upkeep.stats import counted
