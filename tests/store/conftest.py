import pytest

from x402_pricing.store import open_store


@pytest.fixture
def connect(store, stack):
    def open_it():
        opened = open_store(store)
        stack.callback(opened.close)
        opened.prepare()
        return opened

    return open_it
