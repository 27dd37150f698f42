import json
import sys
from pathlib import Path

import pytest
import yaml

from x402_pricing import ConfigError, Pricing
from x402_pricing.config.settings import Settings

from ..support.commands import price_of, tried
from ..support.shops import OTHER_SELLER, SELLER

CLEAN = f"""\
pay_to: {SELLER}
store: memory://
routes:
  "POST /x":
    match:
      - where: {{body.city: Malmö}}
        price: "$0.10"
    fallback: 0.05
"""


def load(text, name="pricing.yaml", encoding="utf-8"):
    Path(name).write_bytes(text.encode(encoding))
    return Pricing(name)


def prices(shop):
    return [price_of(shop, body={"city": city}) for city in ("Malmö", "Oslo")]


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("kind", ["yaml", "json", "toml"])
def test_files_as_people_save_them(kind, encoding):
    data = yaml.safe_load(CLEAN) | {"pay_to": SELLER}
    toml = f'pay_to = "{SELLER}"\n[routes."POST /x"]\n'
    toml += 'match = [{where = {"body.city" = "Malmö"}, price = 0.10}]\nfallback = "$0.05"\n'
    text = {"yaml": CLEAN, "json": json.dumps(data, indent="\t", ensure_ascii=False), "toml": toml}[
        kind
    ]
    assert prices(load(text.replace("\n", "  \r\n"), f"pricing.{kind.upper()}", encoding)) == [
        "$0.10",
        "$0.05",
    ]


@pytest.mark.parametrize(
    "wrapping",
    [
        "```{0}\n{1}\n```\n",
        "\n~~~\n{1}\n~~~",
        "Here it is:\n\n```\n{1}\n```",
        "{1}\n```",
        "Here it is\n```\n{1}\n```\nEnjoy!",
        "  ```\n  {1}\n  ```",
    ],
)
@pytest.mark.parametrize(
    ("kind", "text"),
    [("yaml", "quote_ttl: 5"), ("json", '{"quote_ttl": 5}'), ("toml", "quote_ttl = 5")],
)
def test_a_code_fence_is_named(kind, text, wrapping):
    with pytest.raises(ConfigError, match=r"line \d: the file is wrapped in a Markdown code fence"):
        load(wrapping.format(kind, text), f"pricing.{kind}")


def test_a_fence_within_a_string_is_not_blamed_for_another_mistake():
    with pytest.raises(ConfigError, match="line 6: this is not TOML"):
        load('x-notes = """\n```\ncode\n```\n"""\nquote_ttl = 05', "pricing.toml")


def test_keys_and_words_in_any_style():
    text = (
        CLEAN.replace("pay_to", "PayTo")
        .replace('"POST /x"', '" post  /x "')
        .replace("match", "MATCH")
        .replace("body.", "Body.")
    )
    text = (
        text.replace('"$0.10"', '" $0.10\xa0"')
        + "quote-ttl: 2m\nNetwork: Base Sepolia\nSETTLE: Before\nmaxBody: 1 MiB\n"
    )
    shop = load(text)
    assert prices(shop) == ["$0.10", "$0.05"]
    services, [route] = shop._shop.services, shop._shop.routes.sellers
    assert (services.quote_ttl, services.max_body, route.definition.upfront) == (120, 2**20, True)


@pytest.mark.parametrize(
    ("written", "hits", "misses"),
    [
        ("no", ["no", "NO", False], [True, "se"]),
        ("4.10", ["4.10", 4.1], ["4.1"]),
        ("08", ["08", 8], ["8"]),
        ("010", ["010", 10], [8]),
    ]
    + [(text, [text], [0]) for text in ("12:30", "0x10", "2027-01-01")],
)
def test_what_yaml_would_guess_at_is_read_as_written(written, hits, misses):
    shop = load(CLEAN.replace("{body.city: Malmö}", f"\n          body.v: {written}"))
    assert [price_of(shop, body={"v": v}) for v in hits + misses] == ["$0.10"] * len(hits) + [
        "$0.05"
    ] * len(misses)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("store:", "stoer:", "line 2.*did you mean store"),
        ("store: memory://", f"payTo: {SELLER}", "line 2.*given twice"),
        ("fallback: 0.05", "fallback: 0.05\n    fallback: 1", "line 9.*given twice"),
        ("fallback: 0.05", "falback: 0.05", "line 8.*did you mean fallback"),
        ("fallback: 0.05", "price:", "line 8.*is empty"),
        ("fallback: 0.05", "fallback: 0,05", "line 8.*comma"),
        ('"$0.10"', '"$0,10"', "line 7.*comma"),
        ('"$0.10"', '"100000"', "line 7.*atomic units"),
        ('"$0.10"', "${NOT_SET}", "line 7.*NOT_SET is not set"),
        ('"$0.10"', "{surge: {alpah: 1}}", "line 7.*did you mean alpha"),
        ('"$0.10"', "{surge: {alpha: 7}}", "line 7.*alpha is 7"),
        ('"$0.10"', "{surj: 1}", "line 7.*did you mean surge"),
        ('"$0.10"', "{fn: missing.py:price}", "line 7.*cannot load"),
        ('"$0.10"', "!!python/name:os.system", "line 7.*tag"),
        ("body.city", "cookie.city", "line 6.*not a source"),
        ("    fallback", "\tfallback", "line 8.*not tabs"),
        ('"POST /x"', '"POST x"', "line 4.*not a route"),
        (SELLER, "0x1234", "line 1.*not an address"),
        (SELLER, "0x036cbD53842c5426634e7929541eC2318f3dCF7e", "line 1.*checksum"),
        (SELLER, "0x" + "0" * 40, "line 1.*zero address"),
        ("store: memory://", "network: bass", "line 2.*not a known network"),
        ("store: memory://", "accepts: [{network: base, asset: DOGE}]", "line 2.*known: USDC"),
        (
            "store: memory://",
            "network: base\nfacilitator: sandbox",
            "line 2.*sandbox moves no money",
        ),
        ("store: memory://", "facilitator: example.test", "line 2.*not an HTTP URL"),
        ("store: memory://", "secret: short", "line 2.*16"),
        ("store: memory://", "admin: {token: short}", "line 2.*16"),
        ("store: memory://", "trusted_proxies: [nginx]", "line 2.*not an address"),
        ("store: memory://", "custom_pricing_file: none.toml", "line 2.*no file"),
        # What tollbooth has and we lack.
        ('"$0.10"', '{fn: "pricing/price.ts"}', "line 7.*TypeScript"),
        ("fallback: 0.05", f"payTo: [{{address: {SELLER}, share: 1}}]", "line 8.*splits"),
        ("fallback: 0.05", "rateLimit: {requests: 1, window: 1m}", "line 8.*rate limits"),
        ("store: memory://", "hooks: {onRequest: a.ts}", "line 2.*hooks"),
        (
            "store: memory://",
            "settlement: {strategy: nanopayments}",
            "line 2.*strategy 'nanopayments'",
        ),
        (
            "store: memory://",
            "settlement:\n  network: testnet\n  module: a.ts\n  Strategy: custom",
            "line 5.*strategy 'custom' is not supported; use facilitator",
        ),
    ],
)
def test_a_mistake_names_the_file_the_line_and_the_cause(old, new, message):
    with pytest.raises(ConfigError, match=f"pricing.yaml, {message}"):
        load(CLEAN.replace(old, new))


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.yaml", "#" * (4 * 2**20 + 1), "4 MiB"),
        ("a.yaml", "a: " + "[" * 100_000, "nested more than 40"),
        ("a.json", "[" * 100_000, "nested"),
        ("a.toml", "a = " + "[" * 100_000, "nested"),
        ("a.yaml", "a: &a [*a]", "aliases"),
        (
            "a.yaml",
            "a0: &a0 [x]\n"
            + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n},' * 9}]\n" for n in range(12)),
            "aliases",
        ),
        ("a.json", '{"routes": {},\n"routes": {}}', "line 2.*twice"),
        ("a.yaml", "- a list", "top level"),
        ("a.yaml", "\x89PNG\x01\x02", "not a text file"),
        ("a.yaml", "", "pay_to is not set"),
    ],
    ids=range(10),
)
def test_limits_and_files_that_are_no_configuration(name, text, message):
    with pytest.raises(ConfigError, match=message):
        load(text, name)


def test_arguments_beat_the_file_which_beats_the_app_which_beats_the_environment(monkeypatch):
    wallets = ["0x" + digit * 40 for digit in "1234"]
    monkeypatch.setenv("X402_PAY_TO", wallets[0])
    app, file = {"X402_PAY_TO": wallets[1]}, {"wallets": {"base-sepolia": wallets[2]}}
    layers = [
        Settings(),
        Settings(None, {}, app),
        Settings(file, {}, app),
        Settings(file, {"pay_to": wallets[3]}, app),
    ]
    assert [settings.payees[0].address for settings in layers] == wallets


def test_the_file_can_be_named_by_the_environment(monkeypatch):
    load(CLEAN)
    monkeypatch.setenv("X402_CONFIG", "pricing.yaml")
    assert prices(Pricing()) == ["$0.10", "$0.05"]


def test_a_tollbooth_file_loads_as_it_is(monkeypatch):
    monkeypatch.setenv("REPORTS_KEY", "k")
    Path("shop/pricing").mkdir(parents=True)
    Path("shop/pricing/complete.py").write_text(
        "def price(request):\n    return 0.002 * request.body['n']\n"
    )
    text = f"""
gateway: {{port: 3000, discovery: true, trustProxy: 1, cors: {{allowedOrigins: ["*"]}}}}
wallets: {{base-sepolia: "{SELLER}"}}
accepts: [{{asset: USDC, network: base-sepolia}}]
defaults: {{price: "$0.001", timeout: 60}}
settlement: {{strategy: facilitator, url: "http://127.0.0.1:9"}}
upstreams:
  reports: {{url: "http://127.0.0.1:9", headers: {{x-api-key: "${{REPORTS_KEY}}"}}}}
routes:
  "GET /data/:id":
    upstream: reports
    path: "/v1/query/${{params.id}}/results"
    metadata: {{team: reports}}
    match:
      - {{where: {{query.format: csv}}, price: "$0.10", payTo: "{OTHER_SELLER}"}}
    fallback: "$0.05"
  "POST /complete":
    price: {{fn: "pricing/complete.py:price"}}
  "GET /plain": {{upstream: reports}}
"""
    shop = load(text, "shop/tollbooth.config.yaml")
    assert tried(shop, "/data/7?format=csv", method="GET")["accepts"][0]["payTo"] == OTHER_SELLER
    assert (price_of(shop, "/complete", {"n": 3}), price_of(shop, "/plain", method="GET")) == (
        "$0.006",
        "$0.001",
    )


@pytest.mark.parametrize(
    ("spelling", "price"),
    [
        ('{surge: {base: "$0.01", tiers: [[0, 1.5]], perClient: 5}}', "$0.015"),
        (
            "{surge: {base: {per_unit: {price: 0.01, quantity: body.n}}, tiers: [{threshold: 0, multiplier: 2}]}}",
            "$0.40",
        ),
        ('{match: [{where: {body.n: {gte: 20}}, price: "$2"}], fallback: "$1"}', "$2.00"),
        ('{match: {rules: [{where: {body.n: [1, 2]}, price: "$2"}], fallback: "$1"}}', "$1.00"),
        (
            '{schedule: [{start_hour: 08, end_hour: 12, days: [sun], price: "$3"}], fallback: "$1"}',
            "$3.00",
        ),
        ('{schedule: {windows: [{startHour: 13, price: "$3"}], fallback: "$1"}}', "$1.00"),
        (
            "{volume: {quantity: body.n, tiers: [{upTo: 10, unitPrice: 0.5}, {upTo: null, unitPrice: 0.1}]}}",
            "$2.00",
        ),
        ("{graduated: {quantity: body.n, tiers: [[10, 0.5], [null, 0.1]]}}", "$6.00"),
        ("{percentage: {rate: 2.9%, quantity: body.n, min: 0.30}}", "$0.58"),
        ('{metered: {max: "$0.50", unit: {graduated: {tiers: [[null, 0.1]]}}}}', "$0.50"),
        (
            "{tokens: {provider: openai, markup: 0.5, billing: Prepaid, max_output_tokens: 1000}}",
            "$0.300015",
        ),
        ('{access_pass: {price: "$0.25", duration: P1M}}', "$0.25"),
        ('{tab: {price: "$0.25", period: P1M, limit: 5}}', "$0.25"),
    ],
)
def test_every_price_has_a_yaml_spelling(spelling, price, clock):
    Path("pricing.yaml").write_text(f"pay_to: {SELLER}\nroutes:\n  POST /x:\n    price: {spelling}")
    assert (
        price_of(Pricing("pricing.yaml", clock=clock), body={"n": 20, "model": "gpt-4o"}) == price
    )


def test_a_function_in_a_package_beside_the_file(monkeypatch):
    monkeypatch.setattr(sys, "path", [path for path in sys.path if path])
    Path("shop/shop_prices").mkdir(parents=True)
    Path("shop/shop_prices/flat.py").write_text("def price(request):\n    return '$3'\n")
    shop = load(CLEAN.replace('"$0.10"', "{fn: 'shop_prices.flat:price'}"), "shop/pricing.yaml")
    assert prices(shop) == ["$3.00", "$0.05"]


def test_anchors_merge():
    text = CLEAN.replace(
        "routes:", 'x-cheap: &cheap {fallback: "$0.01", description: A}\nroutes:'
    ).replace("fallback: 0.05", "<<: *cheap")
    assert prices(load(text)) == ["$0.10", "$0.01"]


def test_a_pricing_object_takes_no_more_settings(pricing):
    with pytest.raises(ConfigError, match="already configured"):
        Pricing(pricing(), network="base")


def test_one_stray_byte_does_not_garble_a_utf_8_file():
    Path("pricing.yaml").write_bytes(CLEAN.encode() + b"# caf\xe9\n")
    with pytest.raises(ConfigError, match=r"line 9: this is not valid UTF-8"):
        Pricing("pricing.yaml")
