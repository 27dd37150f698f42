"""One table describes the admin API. Its routes and its OpenAPI document both come from it."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Annotated, Any, NamedTuple, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError
from pydantic.json_schema import models_json_schema
from starlette.responses import Response, StreamingResponse

from x402_pricing.errors import ConfigError
from x402_pricing.shop.for_operators import Record, Shop, config_error

Model = TypeVar("Model", bound=BaseModel)
T = TypeVar("T")
MAX_PAGE = 100


class ApiError(Exception):
    def __init__(self, status: int, message: str, param: str | None = None) -> None:
        self.status, self.message, self.param = status, message, param

    def body(self) -> dict[str, object]:
        kinds = {
            401: "authentication_error",
            404: "not_found_error",
            409: "conflict_error",
            503: "unavailable_error",
        }
        error = {
            "type": kinds.get(self.status, "invalid_request_error"),
            "message": self.message,
            "param": self.param,
        }
        return {"status_code": self.status, "error": error}


class ApiCall(NamedTuple):
    shop: Shop
    id: str
    query: Any
    body: object  # parsed JSON, not yet checked
    actor: str

    def record_in(self, records: Sequence[Record]) -> Record:
        for record in records:
            if record["id"] == self.id:
                return record
        raise ApiError(404, "There is no record with this id.", "id")


class Operation(NamedTuple):
    method: str
    path: str
    summary: str
    run: Callable[[ApiCall], object]  # in a thread; may return a Response
    status: int = 200
    query: type[BaseModel] | None = None
    body: type[BaseModel] | None = None
    partial: bool = False  # the body may leave any field out
    needs_body: bool = True  # if not, no body means {}
    media_type: str = "application/json"
    may_be_csv: bool = False
    example: Mapping[str, object] | None = None
    new_id: str | None = None  # where the answer holds the id of what was created

    @property
    def name(self) -> str:
        return self.summary.partition(",")[0].lower().replace(" ", "_")


class Page(BaseModel):
    model_config = ConfigDict(defer_build=True)
    limit: Annotated[int, Field(ge=1, le=MAX_PAGE)] = MAX_PAGE
    offset: Annotated[int, Field(ge=0, le=10**9)] = 0

    def of(self, records: Sequence[T]) -> Sequence[T]:
        return records[self.offset : self.offset + self.limit]

    def listing(self, name: str, page: Sequence[object], total: int) -> dict[str, object]:
        paging = {"total_count": total, "limit": self.limit, "offset": self.offset}
        return {name: page, "count": len(page), **paging}


def checked(model: type[Model], given: object) -> Model:
    try:
        return model.model_validate(given)
    except ValidationError as problem:
        error = config_error(problem)
        param = ".".join(map(str, error._keys)) or None
        raise ApiError(400, f"{param}: {error}" if param else str(error), param) from None


@contextmanager
def refusing() -> Iterator[None]:
    """For reading a query, where a `ConfigError` is about one of its keys."""
    try:
        yield
    except ConfigError as error:
        raise ApiError(400, str(error), str(error._keys[0])) from None


def csv_file(name: str, lines: Iterable[str]) -> Response:
    headers = {"content-disposition": f'attachment; filename="{name}"'}
    return StreamingResponse(lines, headers=headers, media_type="text/csv")


def _content(
    schema: Mapping[str, object], media_type: str = "application/json"
) -> dict[str, object]:
    return {"content": {media_type: {"schema": schema}}}


def openapi(operations: Sequence[Operation]) -> dict[str, object]:
    bodies = list(dict.fromkeys(operation.body for operation in operations if operation.body))
    _, definitions = models_json_schema(
        [(body, "validation") for body in bodies], ref_template="#/components/schemas/{model}"
    )
    schemas = definitions["$defs"]
    detail = {
        "type": {"type": "string"},
        "message": {"type": "string"},
        "param": {"type": ["string", "null"]},
    }
    schemas["Error"] = {
        "type": "object",
        "required": ["status_code", "error"],
        "properties": {
            "status_code": {"type": "integer"},
            "error": {"type": "object", "properties": detail},
        },
    }
    failures = {
        400: "Invalid",
        401: "No admin token",
        404: "No such record",
        409: "It cannot be changed here, or now",
    }
    failures |= {413: "The body is too large", 503: "The store or an extra is missing"}
    error = _content({"$ref": "#/components/schemas/Error"})
    paths: dict[str, dict[str, object]] = {}
    for operation in operations:
        result = {"type": "object" if operation.media_type == "application/json" else "string"}
        success: dict[str, object] = {"description": operation.summary} | (
            {} if operation.status == 204 else _content(result, operation.media_type)
        )
        if operation.may_be_csv:
            csv = {"schema": {"type": "string"}}
            success["content"] = {operation.media_type: {"schema": result}, "text/csv": csv}
        if operation.new_id:
            link = {"parameters": {"id": f"$response.body#{operation.new_id}"}}
            following = (
                other.name
                for other in operations
                if other.path.startswith(operation.path + "/{id}")
            )
            success |= {"links": {name: {"operationId": name, **link} for name in following}}
        query = operation.query.model_json_schema()["properties"] if operation.query else {}
        parameters = [
            {"name": name, "in": "query", "schema": schema} for name, schema in query.items()
        ]
        if "{id}" in operation.path:
            parameters.append(
                {"name": "id", "in": "path", "required": True, "schema": {"type": "string"}}
            )
        described = paths.setdefault(operation.path, {})[operation.method.lower()] = {
            "operationId": operation.name,
            "summary": operation.summary,
            "parameters": parameters,
            "responses": {str(operation.status): success}
            | {str(status): {"description": text, **error} for status, text in failures.items()},
        }
        if operation.body:
            name = operation.body.__name__
            whole = {"$ref": f"#/components/schemas/{name}"}
            partial = {key: value for key, value in schemas[name].items() if key != "required"}
            example = {"example": operation.example} if operation.example else {}
            content = {"schema": partial if operation.partial else whole, **example}
            described["requestBody"] = {
                "required": operation.needs_body,
                "content": {"application/json": content},
            }
    return {
        "openapi": "3.1.0",
        "info": {"title": "x402-pricing admin API", "version": "1"},
        "security": [{"adminToken": []}],
        "components": {
            "schemas": schemas,
            "securitySchemes": {"adminToken": {"type": "http", "scheme": "bearer"}},
        },
        "paths": paths,
    }
