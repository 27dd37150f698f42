"""A file for each kind of price. Each resolves a request to an `Offer`, and says how a file spells it.

Importing a kind registers its spelling, so every kind is listed here.
"""

from . import (  # noqa: F401
    access_pass,
    each,
    free_tier,
    function,
    managed,
    match,
    metered,
    quantity,
    schedule,
    surge,
    tab,
    tokens,
)
