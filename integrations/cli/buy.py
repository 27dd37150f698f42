"""`buy`: its options. The purchase itself is in `purchase.py`, which is slow to load."""

from typing import Annotated

import typer

from .common import dollars_in
from .curl_options import HeaderOption, read_body, read_headers


def buy(
    url: Annotated[str, typer.Argument(help="Such as http://127.0.0.1:8000/weather.")],
    most: Annotated[
        str, typer.Option("--max", metavar="DOLLARS", help="Pay nothing above this price.")
    ] = "$1",
    method: Annotated[
        str | None,
        typer.Option("--request", "-X", metavar="METHOD", help="[default: GET, or POST with -d]"),
    ] = None,
    data: Annotated[
        list[str] | None,
        typer.Option("--data", "-d", metavar="BODY", help="The request's body, or @FILE."),
    ] = None,
    header: HeaderOption = None,
) -> None:
    """Pay for a URL, and print its body. The price and the receipt go to standard error.

    It pays from the wallet whose key is in BUYER_KEY, or else from a new one, which only the
    sandbox funds. Exits with 1 unless the answer is a success.
    """
    limit = dollars_in("--max", most)
    body = b"&".join(map(read_body, data or ()))
    headers = read_headers(header, body)

    from .purchase import purchase

    if not purchase((method or ("POST" if data else "GET")).upper(), url, headers, body, limit):
        raise typer.Exit(1)
