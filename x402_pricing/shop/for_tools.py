"""All that an MCP integration takes from the core. It is not public.

An integration makes a `ToolRequest`, drives `shop.tool_edge.enter`, and gets a `Refusal` to send or a
`Delivery`, which `deliver` ends with the tool's answer.
"""

from ..checkout.route import Route
from ..documents.nesting import TooDeep, load_json
from ..documents.slices import TooMany, at_once, load_in_slices
from ..flow import drive_async, in_background
from ..payment import Payment
from ..prices.binding import BoundPrice
from ..protocol.mcp import (
    CHALLENGE,
    Refusal,
    holds_credentials,
    receipt_meta,
    without_x402,
)
from ..values.json_codec import decode, encode
from ..web.inputs.described import WithDefaults
from ..web.inputs.sent import Input
from ..web.inputs.shapes import Shape
from ..web.inputs.typed import Declared
from ..web.json_schemas import Schema, inlined, object_at, takes_text_as_it_is
from ..web.reader import RequestReader
from ..web.replies import Reply
from ..web.tool_request import FOR_TOOL, TOOL, ToolRequest
from .edges.delivery import Delivery, Errand
from .edges.states import Event, State, ending_of
from .edges.tool_catalogue import ListedTool, ToolCatalogue, description_with_price
from .edges.tools import (
    Ending,
    ToolAnswer,
    deliver,
    inner_call_not_sold,
    misconfigured,
    refusal_at_route,
    refusal_of,
    send_on,
    tasks_not_sold,
)
from .shop import Shop
