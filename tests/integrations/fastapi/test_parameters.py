"""A price sees what the handler gets. Each handler answers with that, so FastAPI itself is the judge."""

import json
from dataclasses import dataclass
from datetime import date
from enum import Enum
from pathlib import PurePosixPath
from typing import Annotated, Any, Literal

import pytest
from fastapi import APIRouter, Body, Depends, FastAPI, Form, Header, Path, Query, UploadFile
from fastapi.testclient import TestClient
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import (
    AliasChoices,
    BaseModel,
    ConfigDict,
    Field,
    HttpUrl,
    Json,
    StringConstraints,
    computed_field,
    field_validator,
    model_validator,
)
from pydantic.alias_generators import to_camel

from x402_pricing import each, match, per_unit, when
from x402_pricing.integrations.fastapi import priced
from x402_pricing.integrations.starlette import PricingMiddleware

from ...support.commands import price_of
from ...support.shops import amount

DEAR, CHEAP = 500_000, 10_000
Lowered = Annotated[str, StringConstraints(strip_whitespace=True, to_lower=True)]


def dear_if(source, expected):
    return match(when({source: expected}, "$0.50"), fallback="$0.01")


@pytest.fixture(params=["dependency", "settings", "mounted"])
def serve(request, market, stack):
    """A client of the handler at POST /v1/x, behind that price. Under /free, it has none."""

    def start(price, handler, path="/x", own_path=None):
        inner, router, is_in_code = FastAPI(), APIRouter(), request.param == "dependency"
        router.post(path, dependencies=[Depends(priced(price))] if is_in_code else [])(handler)
        if request.param == "mounted":
            inner.include_router(router)
            app = FastAPI()
            app.mount("/v1", inner)
        else:
            app = inner
            app.include_router(router, prefix="/v1")
        app.post(f"/free{path}")(handler)
        routes = {} if is_in_code else {f"POST /v1{own_path or path}": price}
        pricing = market.pricing(routes)
        app.add_middleware(PricingMiddleware, config=pricing)
        client = stack.enter_context(TestClient(app))
        client.pricing, client.is_in_code = pricing, is_in_code
        return client

    return start


def check(client, path="/x", **sent):
    """It is dear exactly if the handler does the dear work. Gives whether it does."""
    quoted, served = client.post(f"/v1{path}", **sent), client.post(f"/free{path}", **sent)
    if served.status_code != 200:
        assert quoted.status_code in (400, 402)
        return None
    assert amount(quoted) == (DEAR if served.json() else CHEAP), sent
    return served.json()


class Size(Enum):
    SMALL, LARGE = "small", "large"


class Options(BaseModel):
    hd: bool = True


class Job(BaseModel):
    model_config = ConfigDict(alias_generator=to_camel)
    prompt: str = ""
    use_hd: bool = False
    model_name: Lowered = "large"
    max_tokens: int = 5000
    size: Size = Size.LARGE
    day: date = date(2027, 1, 1)
    options: Options = Options()
    extra_options: Options | None = None
    quality: str = Field("low", validation_alias=AliasChoices("quality", "q"))

    @field_validator("max_tokens")
    @classmethod
    def at_most(cls, value):
        return value if value < 10_000 else 100


VALUES = [None, True, False, 0, 1, 1.0, "1", "yes", "off", "false", "large", " LARGE ", "small"]
VALUES += [5000, "5000", 20_000, "2027-01-01", 1798761600, {}, {"hd": "no"}, {"hd": 1}, "high"]
KEYS = ["useHd", "use_hd", "modelName", "model_name", "maxTokens", "size", "day", "options"]
KEYS += ["extraOptions", "quality", "q"]


@pytest.mark.parametrize(
    ("source", "expected", "is_dear"),
    [
        ("body.useHd", True, lambda job: job.use_hd),
        ("body.use_hd", "1", lambda job: job.use_hd),
        ("body.modelName", "large", lambda job: job.model_name == "large"),
        ("body.max_tokens", {"gt": 4000}, lambda job: job.max_tokens > 4000),
        ("body.size", "large", lambda job: job.size is Size.LARGE),
        ("body.day", "2027-*", lambda job: job.day.year == 2027),
        ("body.options.hd", True, lambda job: job.options.hd),
        (
            "body.extraOptions.hd",
            True,
            lambda job: bool(job.extra_options and job.extra_options.hd),
        ),
        ("body.quality", "high", lambda job: job.quality == "high"),
    ],
)
def test_a_field_of_a_model(serve, source, expected, is_dear):
    def handler(job: Job):
        return is_dear(job)

    client = serve(dear_if(source, expected), handler)
    name = source.split(".")[1]
    own_keys = {name, to_camel(name), "q", *(key for key in KEYS if to_camel(key) == name)}
    seen = {check(client, json={key: value}) for key in sorted(own_keys) for value in VALUES}
    assert {True, False} <= seen


def test_any_body_is_priced_as_it_is_handled(serve):
    def handler(job: Job):
        return job.options.hd and job.max_tokens > 4000 and job.model_name == "large"

    where = {"body.options.hd": True, "body.maxTokens": {"gt": 4000}, "body.model_name": "large"}
    client = serve(match(when(where, "$0.50"), fallback="$0.01"), handler)

    @settings(max_examples=60)
    @given(st.dictionaries(st.sampled_from(KEYS), st.sampled_from(VALUES), max_size=3))
    def holds(body):
        check(client, json=body)

    holds()


class Filters(BaseModel):
    x_hd: bool = True
    page: int = 1


def from_a_dependency(x_hd: bool = True):
    return x_hd


def in_query(hd: Annotated[bool, Query(alias="x_hd")] = True):
    return hd


def in_query_model(filters: Annotated[Filters, Query()]):
    return filters.x_hd


def in_dependency(hd: Annotated[bool, Depends(from_a_dependency)]):
    return hd


def in_form(x_hd: Annotated[bool, Form()] = True, file: UploadFile | None = None):
    return x_hd


def in_form_model(filters: Annotated[Filters, Form()]):
    return filters.x_hd


def in_header(x_hd: Annotated[bool, Header()] = True):
    return x_hd


def in_header_model(filters: Annotated[Filters, Header()]):
    return filters.x_hd


def embedded(x_hd: Annotated[bool, Body()] = True, page: Annotated[int, Body()] = 1):
    return x_hd


@pytest.mark.parametrize(
    ("source", "handler"),
    [
        *(("query.x_hd", each) for each in (in_query, in_query_model, in_dependency)),
        *(("body.x_hd", each) for each in (in_form, in_form_model, embedded)),
        *(("headers.x-hd", each) for each in (in_header, in_header_model)),
    ],
)
def test_wherever_it_is_declared_and_however_it_is_sent(serve, source, handler):
    client, seen = serve(dear_if(source, True), handler), set()
    for value in ("yes", "0", "off", "", "maybe"):
        fields, text = {"x_hd": value}, f'{{"x_hd": "{value}", "page": "1&"}}'
        ways = [{"params": fields}, {"data": fields}, {"json": fields}, {"content": text}]
        ways += [{"data": fields, "files": {"file": b"x"}}, {"headers": fields}]
        ways += [{"headers": {"x-hd": value}}]
        ways += [{"content": text, "headers": {"content-type": "text/plain"}}]
        seen |= {check(client, **way) for way in ways}
    assert {True, False} <= seen


def test_a_quote_covers_the_header_under_every_name_that_the_handler_takes(serve, market):
    def handler(hd: Annotated[bool, Header(alias="x-quality")] = False):
        return hd

    client = serve(dear_if("headers.hd", True), handler)
    paid = market.buyer.sign(client.post("/v1/x"))
    assert amount(client.post("/v1/x", headers=paid | {"x-quality": "on"})) == DEAR


def test_a_path_parameter_under_another_name(serve):
    def handler(model: Annotated[Lowered, Path()]):
        return model == "large"

    name = "model" if serve("$1", handler, "/x/{model}").is_in_code else "id"
    client = serve(dear_if(f"params.{name}", "large"), handler, "/x/{model}", "/x/:id")
    assert [check(client, f"/x/{each}") for each in ("LARGE", "small")] == [True, False]


class Linked(BaseModel):
    prompt: str
    size: int = 1
    hd: bool = False

    @model_validator(mode="after")
    def large_is_hd(self):
        self.hd = self.hd or self.size > 9
        return self


class Text(BaseModel):
    kind: Literal["text"]


class Image(BaseModel):
    kind: Literal["image"]
    hd: bool = True


@dataclass
class Plain:
    hd: bool = True


def test_fields_that_depend_on_each_other(serve):
    def linked(job: Linked):
        return job.hd

    def either(job: Annotated[Text | Image, Body(discriminator="kind")]):
        return getattr(job, "hd", False)

    def plain(job: Plain):
        return job.hd

    price = dear_if("body.hd", True)
    client = serve(price, linked)
    assert [check(client, json={"prompt": "", "size": size}) for size in (1, 10)] == [False, True]
    assert amount(client.post("/v1/x", json={"hd": "on"})) == DEAR  # though it lacks its prompt
    client = serve(price, either)
    assert [check(client, json={"kind": kind}) for kind in ("text", "image")] == [False, True]
    client = serve(price, plain)
    assert [check(client, json=body) for body in ({"hd": "no"}, {})] == [False, True]


def test_models_that_are_deferred_recursive_or_sent_as_text(serve):
    class Tree(BaseModel):
        model_config = ConfigDict(defer_build=True, str_to_lower=True)
        kind: str = "large"
        inner: "Tree | None" = None

    def tree(tree: Tree):
        return bool(tree.inner) and tree.inner.kind == "large"

    def as_text(inner: Annotated[Json[Tree], Form()], note: Annotated[str, Form()] = ""):
        return inner.kind == "large"

    price, inners = dear_if("body.inner.kind", "large"), ({}, {"kind": "LARGE"}, {"kind": "a"})
    client = serve(price, tree)
    assert [check(client, json={"inner": each}) for each in inners] == [True, True, False]
    client = serve(price, as_text)
    assert [check(client, data={"inner": json.dumps(each)}) for each in inners] == [
        True,
        True,
        False,
    ]


def test_a_model_that_is_a_dependency_passes_its_validators(serve):
    def handler(job: Annotated[Linked, Depends()]):
        return job.hd

    client = serve(dear_if("query.hd", True), handler)
    queries = ({"prompt": "", **more} for more in ({}, {"size": 10}, {"hd": "on"}))
    assert [check(client, params=query) for query in queries] == [False, True, True]


def test_urls_paths_computed_fields_and_a_text_in_place_of_a_list(serve):
    class Fetch(BaseModel):
        url: HttpUrl = HttpUrl("https://a.example")
        file: PurePosixPath = PurePosixPath()
        texts: str | list[str] = []
        mode: str = "auto"

        @computed_field
        def work(self) -> int:
            return 25

    def handler(fetch: Fetch, x_id: Annotated[list[str], Header()] = []): ...  # noqa: B006

    def cents(price, body, **more):
        return amount(serve(price, handler).post("/v1/x", json=body, **more)) // 10_000

    assert (
        cents(dear_if("body.url", "https://b.example/*"), {"url": "https://B.example:443/a"}) == 50
    )
    assert cents(dear_if("body.file", "dear/*"), {"file": "./dear/a"}) == 50
    assert cents(dear_if("body.mode", True), {}) == 1
    assert cents(per_unit("$0.01", "body.work"), {"work": 1}) == 25
    assert cents(per_unit("$0.01", "body.texts"), {"texts": "0"}) == 1
    assert cents(each("$0.01", "headers.x-id"), {}, headers=[("x-id", "a"), ("x-id", "b")]) == 2


def test_the_402_comes_before_validation_and_runs_no_other_validator(serve, market):
    ran = []

    class Order(BaseModel):
        coupon: str
        hd: bool = False

        @field_validator("coupon")
        @classmethod
        def look_up(cls, value):
            ran.append(value)
            return value

    def handler(order: Order): ...

    client = serve(dear_if("body.hd", True), handler)
    assert amount(client.post("/v1/x", json={"coupon": "a", "hd": "on"})) == DEAR
    assert ran == []
    assert market.buyer.request(client, "POST", "/v1/x", json={"hd": "maybe"}).status_code == 422
    assert market.received() == "0"


def test_a_star_and_a_function_see_what_was_sent(serve):
    class Changing(Job):
        @model_validator(mode="before")
        @classmethod
        def change(cls, body):
            body["useHd"] = body.pop("hd", False)
            return body

    def handler(job: Changing): ...

    seen = []
    function = lambda request: seen.append(request.body) or "$0.01"  # noqa: E731
    rules = when({"body.useHd": False}, "$9"), when({"body.max_tokens": "*"}, "$0.50")
    client = serve(match(*rules, fallback=function), handler)
    bodies = {"hd": "yes"}, {"hd": 1, "maxTokens": 1}
    assert ([amount(client.post("/v1/x", json=body)) for body in bodies], seen) == (
        [CHEAP, DEAR],
        [bodies[0]],
    )


def test_a_rule_on_what_buyers_send_outlasts_a_validator_that_renames_it(serve):
    class Renaming(BaseModel):
        model: str
        anything: Any = None

        @field_validator("model")
        @classmethod
        def in_full(cls, value):
            return f"{value}-2027"

    def handler(job: Renaming): ...

    rules = when({"body.model": "large"}, "$0.50"), when({"body.anything": True}, "$0.50")
    client = serve(match(*rules, fallback="$0.01"), handler)
    assert amount(client.post("/v1/x", json={"model": "large"})) == DEAR
    assert client.post("/v1/x", json={"model": "small", "anything": "yes"}).status_code == 400


def test_quantities_and_items(serve):
    class Batch(BaseModel):
        jobs: list[Job] = [Job()]
        tags: set[str] = set()
        text: Lowered = "default"

    def handler(batch: Batch, ids: Annotated[list[int], Query()] = [], pages: int = 10): ...  # noqa: B006

    def uploads(files: list[UploadFile]): ...

    def cents(price, path="", handler=handler, **sent):
        return amount(serve(price, handler).post(f"/v1/x{path}", **sent)) // 10_000

    assert cents(per_unit("$0.01", "query.pages", default=3)) == 10
    assert cents(per_unit("$0.01", "query.ids"), "?ids=70&ids=80") == 2
    assert cents(per_unit("$0.01", "body.tags"), json={"tags": ["a", "a", "b"]}) == 2
    assert cents(per_unit("$0.01", "body.text", count="characters"), json={"text": " ab "}) == 2
    assert cents(per_unit("$0.01", "body.files"), "", uploads, files=[("files", b"a")] * 3) == 3
    by_job = each(dear_if("body.modelName", "large"), over="body.jobs")
    assert cents(by_job, json={}) == 50
    assert cents(by_job, json={"jobs": [{}, {"modelName": "small"}, {"modelName": "Large"}]}) == 101


def test_a_list_of_models_with_a_dear_default_is_refused(serve):
    def handler(jobs: list[Job]): ...

    response = serve(dear_if("body.modelName", "large"), handler).post("/v1/x", json=[{}, {}])
    assert response.json()["error"] == "batch_not_priced"


def test_a_preview_and_a_path_with_a_slash_go_by_the_schema_too(serve):
    client = serve(dear_if("query.x_hd", True), in_query)
    assert price_of(client.pricing, "/v1/x") == "$0.50"
    assert amount(client.post("/v1/x/")) == DEAR
