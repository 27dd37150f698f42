"""What the sequence is handed to work with."""

from collections.abc import Callable, Sequence
from decimal import Decimal

from ..billing.accounts import Billing
from ..billing.records import Records
from ..errors import RequestError
from ..flow import Flow
from ..ledger.live import LateWrites
from ..ledger.under_way import UnderWay
from ..prices.base import Price
from ..prices.context import SharedInputs
from ..prices.demand.registry import Engine
from ..prices.pass_scopes import PassCatalogue
from ..protocol.chain.transfers import Chains
from ..protocol.decline_reasons import counted_as
from ..protocol.facilitator.calls import Facilitator
from ..protocol.payees import KnownPayees
from ..protocol.schemes.channel_offer import ChannelTerms
from ..protocol.schemes.escrow import Escrow
from ..store.base import Transacting
from ..store.health import Health
from ..values.sealing import Seals
from ..values.structs import Struct
from ..web.proxies import Proxies
from ..web.reader import RequestReader
from .callbacks import Callbacks
from .waiting import Lines


class Services(Struct):
    transaction: Transacting
    store_health: Health
    late_writes: LateWrites
    under_way: UnderWay
    lines: Lines
    facilitator: Facilitator
    chains: Chains
    channels: ChannelTerms | None  # if they are offered
    escrow: Escrow
    seals: Seals
    clock: Callable[[], float]
    callbacks: Callbacks
    records: Records
    price_inputs: SharedInputs
    default_price: Price
    payees: KnownPayees
    billing: Billing
    passes_on_sale: PassCatalogue
    routes_with_passes: set[str]
    routes_with_functions: set[str]  # which may come to sell passes
    proxies: Proxies
    count_quote: Callable[[str], None]  # by route
    count_payment: Callable[[str, str, Decimal], None]  # by route and outcome, with the charge
    count_decline: Callable[[str, str], None]  # by route and reason, as `counted_as` has it
    learn_recent_quotes: Callable[[set[Engine], float], None]  # those of other workers, up to then
    quote_ttl: float
    min_charge: Decimal
    max_body: int
    per_payer: int | None

    def note_decline(self, route: str, error: RequestError) -> None:
        self.count_decline(route, counted_as(error.code, error.status))

    def identify(
        self, reader: RequestReader, keys: Sequence[str], even_revoked: bool = False
    ) -> Flow[str | None]:
        """The known buyer who sent a request, if it is one. A revoked key may still see and pay its tab."""
        buyer = yield from self.callbacks.buyer_of(reader)
        return buyer or self.records.buyer_with(keys, even_revoked)
