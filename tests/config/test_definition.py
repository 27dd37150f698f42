"""What comes from the one definition of the settings: the JSON Schema, the types and the manual's tables."""

import copy
import json
import random
import re
import runpy
from pathlib import Path

import pytest
import yaml
from jsonschema import Draft7Validator

from x402_pricing import ConfigError
from x402_pricing.config.definition import keys_of_model
from x402_pricing.config.json_schema import price_keys
from x402_pricing.config.schema import Section
from x402_pricing.config.settings import Settings
from x402_pricing.prices.spelling import _SPELLINGS

from ..support.commands import cli
from ..support.servers import ROOT
from ..support.shops import SELLER

# Every key and every kind of price, in each of its forms.
EVERYTHING = """
$schema: ./pricing.schema.json
x-anchors: [1]
pay_to: {base-sepolia: "SELLER"}
wallets: "SELLER"
accepts: [{network: base-sepolia, asset: USDC, decimals: 6, extra: {version: 2}, pay_to: "SELLER"}]
facilitator: {url: "http://127.0.0.1:9", headers: {a: b}, timeout: 5s, create_headers: "os:getcwd"}
rpc: {base-sepolia: "http://127.0.0.1:9"}
reconcile: "no"
store: memory://
secret: [sixteen characters]
defaults: {price: 0.01, timeout: 60}
quote_ttl: PT1M
min_charge: "$1,000.00"
max_body: 1 MiB
settle: After-Response
per_client: "5"
trusted_proxies: 10.0.0.0/8, 127.0.0.1
status_path: false
receipts_path: /receipts
tab_path: "off"
metrics_path: null
discovery: true
paywall_page: false
version_1: ${UNSET:-true}
overrides:
  - {id: a, name: b, scope_kind: global, match_type: exact, pattern: m, request_types: [responses],
     patch: {input_cost_per_token: 0.000001}}
tabs: {period: P1M, limit: $5}
admin: {token: sixteen characters, path: /admin}
exempt: os:getcwd
identify: {fn: "os:getcwd"}
upstreams: {api: {url: "http://127.0.0.1:9", headers: {a: 1}, timeout: 1.5, provider_key: k}}
gateway:
  {port: 0, hostname: localhost, discovery: false, trust_proxy: {hops: 1, cidrs: ["*"]},
   cors: {allowed_origins: "*", allowed_methods: [GET], allowed_headers: [a], exposed_headers: [], credentials: true,
          max_age: 5}}
tools: {search: $1, define: {surge: null}}
routes:
  /default:
  /short: {surge: $1}
  /described:
    {price: $1, description: a, mime_type: a/b, resource: "https://a/b", service_name: a, tags: [a], metadata: [1],
     icon_url: "https://a/b", extensions: {}, bazaar: {input: {}, input_schema: {}, output: 1, output_schema: {}},
     settlement: before, timeout: 1m, provider_key: k, upstream: api, path: /a, pay_to: "SELLER"}
  /block: {pricing: {model: time, duration: 1h, price: $1}}
  /models: {type: token-based, models: {m: $1}, fallback: $2}
  /rules:
    match:
      - {where: {body.a: [b, 1, true, {gt: 1, lte: "5"}], headers.x: "*"}, price: {surge: $1}, pay_to: "SELLER"}
      - {where: {}, price: {match: {rules: [], fallback: $1}}}
  /nested:
    price:
      free_tier:
        {requests: 1, period: 1d, name: a, total: 5, price: {tab: {period: 7d, limit: $1, line: a, price: {
          schedule: [{start_hour: 9, end_hour: 17, days: [mon, Tuesday], price: {fn: "os:getcwd", min: 0, max: $1}}],
          fallback: {schedule: {windows: [{days: "sat, sun", price: $1}]}}}}}}
  /surge: {surge: {basePrice: $1, window: 5m, bucket: 1, alpha: 0.5, name: a, per_client: 1,
                   tiers: [[0, 1], {threshold: 5, multiplier: 2, name: b}]}}
  /unit: {per_unit: {unit_price: $1, quantity: body.n}}
  /volume: {volume: {tiers: [[5, $1], {up_to: null, unit_price: $1}], quantity: {fn: "os:getcwd"}}}
  /metered: {metered: {max: $1, min: 0, markup: 5%, unit: {graduated: [[null, $1]]}}}
  /share: {percentage: {rate: 0.02, quantity: query.v, min_charge: $1, max: $2}}
  /pass: {access_pass: {price: $1, duration: P0D, name: a}}
  /model: {tokens: {provider: openai, markup: 0.2, max_output_tokens: 5, max_input_tokens: 5, billing: prepaid,
                    model: m, request_type: responses, fallback: $1, allow: [a]}}
  /metric: {metric: bm_a, quantity: body.n}
  /fee: {fee: fee_a}
""".replace("SELLER", SELLER)
# What stands under these is named by its user.
FREE_FORM = {
    "x-anchors",
    "routes",
    "tools",
    "upstreams",
    "where",
    "headers",
    "extra",
    "models",
    "pay_to",
    "rpc",
}


@pytest.fixture(scope="module")
def schema():
    printed = json.loads(cli("schema").out)
    Draft7Validator.check_schema(printed)
    return Draft7Validator(printed)


def loads(settings):
    try:
        Settings(settings)
    except ConfigError:
        return False
    return True


def places(node, path=()):
    items = node.items() if isinstance(node, dict) else enumerate(node)
    for key, value in items:
        yield (*path, key)
        if isinstance(value, dict | list):
            yield from places(value, (*path, key))


def edited(settings, path, new_key=None, new_value=None):
    """Only the top-level key, or the route, that the path is in: the rest would only take time."""
    kept = {path[1]: settings["routes"][path[1]]} if path[0] == "routes" and path[1:] else None
    holder = whole = copy.deepcopy({"pay_to": SELLER, path[0]: kept or settings[path[0]]})
    for key in path[:-1]:
        holder = holder[key]
    if new_key:
        holder[new_key] = holder.pop(path[-1])
    else:
        holder[path[-1]] = new_value
    return whole


def our_keys(settings):
    named = (path for path in places(settings) if isinstance(path[-1], str))
    named = (path for path in named if not path[-1].startswith(("x-", "$")))
    return [path for path in named if not FREE_FORM & {*path[-2:-1]}]


def test_it_takes_everything_that_loads_in_any_spelling(schema):
    settings, chance = yaml.safe_load(EVERYTHING), random.Random(23)
    Settings(settings)
    schema.validate(settings)
    for path in our_keys(settings):
        camel = re.sub("_(.)", lambda found: found[1].upper(), path[-1])
        spelling = chance.choice([camel, path[-1].upper(), path[-1].replace("_", "-").title()])
        respelled = edited(settings, path, new_key=spelling)
        assert schema.is_valid(respelled) or not loads(respelled), (path, spelling)


def test_it_refuses_every_misspelled_key(schema):
    settings = yaml.safe_load(EVERYTHING)
    paths = our_keys(settings)
    assert len(paths) > 150
    assert [p for p in paths if schema.is_valid(edited(settings, p, new_key=p[-1] + "z"))] == []


def test_it_refuses_no_text_or_number_that_loads(schema):
    settings, refused = yaml.safe_load(EVERYTHING), 0
    for path in places(settings):
        for value in (0.5, "5", "1.5", " $1 ", "1h", "p1d", "20%", "a"):
            changed = edited(settings, path, new_value=value)
            if not schema.is_valid(changed):
                refused += 1
                assert not loads(changed), (path, value)
    assert refused > 1000


@pytest.mark.parametrize(
    "text",
    [
        "pay_to: 5",
        "settle: later",
        "discovery: maybe",
        "quote_ttl: soon",
        "store: mysql://a",
        "routes: []",
        "routes: {/x: a dollar}",
        "routes: {/x: -1}",
        "routes: {/x: {price: {}}}",
        "routes: {/x: {price: {surge: $1, tokens: {}}}}",
        "routes: {/x: {price: {surge: $1, min: $1}}}",
        "routes: {/x: {surge: $1, description: a}}",
        "routes: {/x: {schedule: [], fallback: $1}}",
        "routes: {/x: {access_pass: {price: $1}}}",
        "routes: {/x: {access_pass: $1}}",
        "routes: {/x: {schedule: [{price: $1, end_hour: 24}]}}",
        "routes: {/x: {schedule: [{price: $1, days: [someday]}]}}",
        "routes: {/x: {match: [{where: {model: a}, price: $1}]}}",
        "routes: {/x: {tab: {period: 1d, limit: $1, price: {surge: {base: {tokens: {billing: later}}}}}}}",
    ],
)
def test_it_refuses_what_loading_does(schema, text):
    settings = {"pay_to": SELLER} | yaml.safe_load(text)
    assert (schema.is_valid(settings), loads(settings)) == (False, False)


def test_it_takes_the_examples_and_the_manuals_files_as_an_editor_reads_them(schema):
    texts = [path.read_text() for path in (ROOT / "examples").rglob("*.yaml")]
    for page in (ROOT / "docs").rglob("*.md"):
        texts += re.findall(r"(?ms)^```yaml\n(?!# rates)(.*?)^```", page.read_text())
    assert len(texts) > 15
    for text in [*texts, f"pay_to: {SELLER}"]:
        given = yaml.safe_load(text)
        schema.validate({"routes": {"/x": given}} if given.keys() & {"price", "match"} else given)


def test_every_kind_of_price_and_every_key_is_described():
    assert price_keys().keys() == _SPELLINGS.keys()
    values = [value for keys in price_keys().values() for value in keys.values()]
    assert all(value["description"] for value in values)
    keys = [key for section in Section.__subclasses__() for key in keys_of_model(section)]
    assert [key.name for key in keys if not key.meaning] == []


def test_make_generate_has_been_run():
    generated = runpy.run_path(str(ROOT / "scripts/generate.py"))["generated"]()
    assert [path.name for path, text in generated.items() if Path(path).read_text() != text] == []
