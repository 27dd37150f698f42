"""Servers that are set up as hosts have them, and what `check --live` says of each."""

import logging
from contextlib import closing
from pathlib import Path

import pytest

from x402_pricing import Pricing
from x402_pricing.store import open_store

from ..support.commands import cli
from ..support.postgres import postgres_server, sql
from ..support.servers import eventually, free_port, redis_server
from ..support.shops import SELLER

ROUTES = {"GET /x": "$0.01"}


@pytest.fixture
def check():
    def run(store):
        settings = (
            f"pay_to: {SELLER}\nfacilitator: sandbox\nstore: '{store}'\nroutes: {{GET /x: $1}}"
        )
        Path("pricing.yaml").write_text(settings)
        return cli("check", "pricing.yaml", "--live")

    return run


@pytest.fixture
def cluster(stack):
    """Its first node has the slots up to `last`. Redis refuses a script whose declared keys are in several."""

    def start(last):
        node = stack.enter_context(
            redis_server(None, "--cluster-enabled", "yes", "--cluster-port", free_port())
        )
        node.client.config_set("cluster-require-full-coverage", "no")
        node.client.execute_command("CLUSTER", "ADDSLOTSRANGE", 0, last)
        eventually(lambda: node.client.execute_command("CLUSTER INFO")["cluster_state"] == "ok")
        return node

    return start


def contents(url):
    with closing(open_store(url)) as store:
        documents = {name: list(store.items(name)) for name in store.collections()}
        return documents, {each[0]: each[1] for each in (*store.values(), *store.counts())}


def test_the_script_touches_only_the_keys_that_it_declares(sell_on, stack):
    redis = stack.enter_context(redis_server())
    with redis.client.monitor() as monitor:
        shop = sell_on("asgi", ROUTES, store=redis.url)
        assert shop.buy().status_code == 200
        shop.pricing.close()
        redis.client.echo("end")
        declared, touched = [], []
        while (seen := monitor.next_command())["command"] != "ECHO end":
            name, *words = seen["command"].split()
            if name == "EVALSHA":
                declared = words[2 : 2 + int(words[1])]
                assert declared
            elif seen["client_type"] == "lua":
                touched.append(words[0] in declared)
    assert (len(touched) > 20, all(touched)) == (True, True)


def test_a_cluster_is_named_and_one_shard_sells_under_a_prefix_in_braces(cluster, check, sell_on):
    for node in (cluster(8191), cluster(16383)):
        result = check(node.url)
        assert (result.code, "the server is a cluster" in result.out) == (1, True)
    tagged = f"{node.url}?prefix={{shop}}"
    result = check(tagged)
    assert (result.code, "warning: Redis is a cluster" in result.out) == (0, True)
    assert sell_on("asgi", ROUTES, store=tagged).buy().status_code == 200


def test_the_check_leaves_a_store_as_it_was(sell_on, store, check):
    shop = sell_on("asgi", ROUTES, store=store)
    shop.buy()
    shop.pricing.close()
    before = contents(store)
    assert "ok: the store can be written, and takes a sale's transactions" in check(store).out
    assert contents(store) == before


@pytest.mark.parametrize(
    "command", ["evalsha", "zadd", "hset", "hincrby", "zrem", "hgetall", "scan"]
)
def test_it_fails_for_a_redis_user_who_lacks_a_command(stack, check, command):
    redis = stack.enter_context(redis_server())
    redis.client.execute_command(
        "ACL", "SETUSER", "shop", "on", ">pw", "~*", "+@all", f"-{command}"
    )
    result = check(redis.url.replace("//", "//shop:pw@"))
    assert (result.code, "the store cannot record a sale" in result.out) == (1, True)


def test_it_says_what_redis_did_not_let_it_see(stack, check):
    redis = stack.enter_context(redis_server())
    rights = ("on", ">pw", "~x402-pricing:*", "+@all", "-@dangerous")
    redis.client.execute_command("ACL", "SETUSER", "shop", *rights)
    result = check(redis.url.replace("//", "//shop:pw@"))
    assert (result.code, result.out.count("could not be checked")) == (0, 2)
    assert redis.client.keys() == []


def test_an_evicting_redis_is_reported_once_at_the_start(stack, logged):
    redis = stack.enter_context(redis_server(None, "--maxmemory-policy", "volatile-lru"))
    with closing(Pricing(pay_to=SELLER, store=redis.url)) as pricing:
        pricing._shop.upkeep.tick()
    assert [line for line in logged(logging.WARNING) if "Redis" in line] == [
        "Redis may evict claims and payments; set maxmemory-policy noeviction"
    ]


@pytest.fixture(scope="module")
def postgres():
    with postgres_server(fsync="off", wal_level="logical") as server:
        sql(server.url, "CREATE PUBLICATION everything FOR ALL TABLES")
        sql(server.url, "CREATE ROLE app LOGIN; CREATE ROLE anon")
        yield server


def test_a_database_that_publishes_all_its_tables_sells(postgres, sell_on, check):
    assert sell_on("asgi", ROUTES, store=postgres.url).buy().status_code == 200
    assert check(postgres.url).code == 0


@pytest.mark.parametrize(
    "right",
    ["INSERT ON {}.payments", "UPDATE ON {}.counts", "DELETE ON {}.documents", "INSERT ON {}.tags"],
)
def test_the_check_fails_for_a_postgres_user_who_lacks_a_right(postgres, check, right):
    schema = "".join(filter(str.isalpha, right.lower()))
    url = f"{postgres.url}?schema={schema}"
    Pricing(pay_to=SELLER, store=url).close()
    sql(
        url,
        f"GRANT USAGE ON SCHEMA {schema} TO app; GRANT ALL ON ALL TABLES IN SCHEMA {schema} TO app",
    )
    as_app = url.replace("shop@", "app@")
    assert check(as_app).code == 0
    sql(url, f"REVOKE {right.format(schema)} FROM app")
    result = check(as_app)
    assert (result.code, "permission denied" in result.out) == (1, True)


def test_tables_that_supabase_would_publish_are_reported(postgres, logged):
    sql(postgres.url, "ALTER DEFAULT PRIVILEGES IN SCHEMA public GRANT ALL ON TABLES TO anon")
    for schema in ("own", "public"):
        Pricing(pay_to=SELLER, store=f"{postgres.url}?schema={schema}").close()
    assert sum("anon can read" in line for line in logged()) == 1


def test_the_check_makes_no_tables(postgres, check):
    assert check(f"{postgres.url}?schema=untouched").code == 0
    assert sql(postgres.url, "SELECT 1 FROM pg_namespace WHERE nspname = 'untouched'") == []
    assert check(f"{postgres.url}?schema=untouched".replace("shop@", "app@")).code == 1


def test_it_names_a_table_that_is_in_the_way_and_row_level_security(postgres, check):
    sql(postgres.url, "CREATE SCHEMA taken; CREATE TABLE taken.tags ()")
    assert "a schema of its own" in check(f"{postgres.url}?schema=taken").out
    url = f"{postgres.url}?schema=guarded"
    Pricing(pay_to=SELLER, store=url).close()
    sql(url, "GRANT USAGE ON SCHEMA guarded TO app; GRANT ALL ON guarded.store_format TO app")
    sql(url, "ALTER TABLE guarded.store_format ENABLE ROW LEVEL SECURITY")
    assert "row-level security" in check(url.replace("shop@", "app@")).out


def test_it_warns_of_a_replica_that_takes_writes(stack, check):
    options = ("--replicaof", "127.0.0.1", free_port(), "--replica-read-only", "no")
    assert "Redis is a replica" in check(stack.enter_context(redis_server(None, *options)).url).out
