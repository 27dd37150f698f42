"""All that a web integration takes from the core. It is not public.

An integration makes a `Request`, drives `shop.edge.enter`, and gets a `Reply` to send or an
`HttpDelivery` to pass its handler's response through.
"""

from ..checkout.route import Route
from ..config.from_sdk import refuse_server
from ..config.routes import RouteSpec, read_inline, read_required, refuse_tools
from ..config.schema import Cors as CorsSettings
from ..flow import Await, Flow, drive, drive_async, in_background
from ..payment import Payment
from ..prices.spelling import PriceLike
from ..threads import alarms, set_alarm_on_loop
from ..web.body import is_form, is_json
from ..web.inputs.sent import Input, Kind, as_header
from ..web.inputs.shapes import MISSING, Shape, paths_of
from ..web.inputs.typed import Declared, Made, alias_of, is_sent_as, sent_at
from ..web.patterns import ANY_METHOD, METHODS, Pattern, in_braces, read_template, with_wildcards
from ..web.reader import RequestReader
from ..web.redirects import Detour
from ..web.replies import EXPOSED, Headers, Reply, error_reply, json_reply
from ..web.request import AppSchema, BodyWasConsumed, Request
from ..web.responses import header_of, in_place_of
from ..web.route_index import RouteIndex
from ..web.route_schemas import shapes_in
from ..web.uploads import LEAST_PROGRESS, UPLOAD_PATIENCE, Upload, cut_short, stalled
from .audit.app_routes import InCode, Survey, working_methods
from .audit.report import Audit
from .discovery import OPENAPI_PATH, annotate, openapi_document
from .edges.delivery import CUT_SHORT, PAYMENT, SOLD, before_handler
from .edges.http import TOO_LATE
from .edges.http_delivery import HttpDelivery
from .edges.states import Event, State, ending_of
from .handle import ShopHandle
from .shop import Shop
