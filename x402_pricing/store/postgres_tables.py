"""What a store looks like in PostgreSQL. A payment is a row with a column for each field, for people to query."""

from typing import Any
from urllib.parse import unquote

from ..values.json_codec import decode
from ..values.later_fields import unpacked

PAYMENTS = "payments"  # the one collection with a table of its own
PAYMENT_COLUMNS = (
    *("time", "state", "route", "payer", "buyer", "quoted", "charged", "shortfall", "estimated"),
    *("network", "asset", "pay_to", "scheme", "transaction"),
    *("reason", "attention", "steps", "usage"),
)
# Each is added where it is missing. Older workers pass over them, so they are no new format.
LATER_COLUMNS = {"path": "text", "status": "integer", "notes": "jsonb", "cut_off": "bigint"}

# Append only: a released migration is never edited. {s} is the schema.
# Keys sort by their bytes, as in the other stores.
MIGRATIONS = [
    "CREATE TABLE {s}.store_format (version integer NOT NULL); INSERT INTO {s}.store_format VALUES (0)",
    """
    CREATE TABLE {s}.vals (key text COLLATE "C" PRIMARY KEY, value text NOT NULL, expires float8);
    CREATE TABLE {s}.documents (
        collection text COLLATE "C", id text COLLATE "C", body text NOT NULL, PRIMARY KEY (collection, id)
    );
    CREATE TABLE {s}.tags (tag text COLLATE "C", id text COLLATE "C", PRIMARY KEY (tag, id));
    CREATE TABLE {s}.counts (name text, field text, n bigint NOT NULL, expires float8, PRIMARY KEY (name, field));
    CREATE TABLE {s}.marks (slot text PRIMARY KEY, number bigint NOT NULL, expires float8 NOT NULL);
    CREATE TABLE {s}.payments (
        id text COLLATE "C" PRIMARY KEY, time timestamptz, state text, route text, payer text, buyer text,
        quoted numeric, charged numeric, shortfall numeric, estimated boolean,
        network text, asset text, pay_to text, scheme text, transaction text,
        reason text, attention text, steps text[], usage jsonb, body text NOT NULL
    );
    CREATE INDEX ON {s}.payments (time);
    CREATE VIEW {s}.refunds AS
        SELECT id AS payment_id, to_timestamp(began) AS time, amount,
            CASE WHEN sent THEN 'sent' ELSE 'unknown' END AS state, wallet, transaction
        FROM {s}.documents, json_to_recordset(body::json)
            AS refund (began bigint, amount numeric, sent boolean, wallet text, transaction text)
        WHERE collection = 'refunds'
    """,
]


def payment_row(payment_id: str, body: str) -> dict[str, object]:
    """`body` is what the store reads back. The columns repeat it."""
    fields = unpacked(decode(body))
    if "\\u" in body:
        fields = _storable(fields)
    return {"estimated": False, **fields, "id": escaped(payment_id), "body": body}


def _storable(value: Any) -> Any:
    """PostgreSQL's text can hold neither a NUL nor half a surrogate pair."""
    if isinstance(value, str):
        return value.replace("\0", "?").encode("utf-8", "replace").decode()
    if isinstance(value, list):
        return [_storable(item) for item in value]
    if isinstance(value, dict):
        return {_storable(key): _storable(item) for key, item in value.items()}
    return value


def escaped(key: str) -> str:
    """A key may hold a buyer's text, and so a NUL."""
    return key.replace("%", "%25").replace("\0", "%00")


def unescaped(key: str) -> str:
    return unquote(key)
