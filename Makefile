PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-quick test-least test-newest lint docs generate bench bench-quick soak fuzz tools

demo: .venv/demo
	$(BIN)/x402-pricing demo

test: .venv/dev tools
	$(BIN)/pytest -n 2

# What needs no database server, Node, browser or chain.
test-quick: .venv/dev
	$(BIN)/pytest -n 2 -k 'not redis and not postgres' tests/values tests/documents tests/rates \
		tests/prices tests/config tests/checkout/test_selling.py tests/test_testing.py

# The integrations again, on the least version of each dependency that pyproject.toml allows.
# The MCP servers and the Anthropic buyer are left out, since they need newer ones.
test-least: .venv-least/ready tools
	.venv-least/bin/pytest -n 2 tests/integrations tests/shop \
		-k 'not schemathesis and not mcp and not granian and not anthropic_client_buys' \
		--ignore tests/integrations/admin/dashboard --ignore tests/integrations/tools

# The demo and the tests again, on the newest Python that conda-forge has. uWSGI does not build on it.
# Left out too are the browser, the simulated markets and the soak of channels, which are slow.
test-newest: .venv-newest/ready tools
	.venv-newest/bin/x402-pricing demo
	.venv-newest/bin/pytest -n 2 --fail-on-our-warnings \
		-k 'not granian and not uwsgi and not once_channels_are_collected' \
		--ignore tests/integrations/admin/dashboard --ignore tests/prices/demand/test_markets.py

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict
	$(BIN)/lint-imports --no-logo

docs: .venv/dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

# After a change to the settings in x402_pricing/config/schema.py.
generate: .venv/dev
	$(BIN)/python scripts/generate.py

bench: .venv/dev
	sh .ci/install-tools wrk redis-server postgres
	-$(BIN)/python benchmarks/quick.py $(AGAINST)
	$(BIN)/python benchmarks/run.py

# Fails if a request takes more CPU time than in the last release, or in the commit AGAINST.
bench-quick: .venv/dev
	$(BIN)/python benchmarks/quick.py $(AGAINST)

soak: .venv/dev tools
	SOAK_PAYMENTS=2000 $(BIN)/pytest -rP --show-capture=stdout tests/checkout/test_workers.py

# Each test of tests/fuzz for so many seconds, on new inputs. A failure names its seed.
FUZZ_SECONDS ?= 10
FUZZ_SEED ?= $(shell date +%s)
fuzz: .venv/dev
	FUZZ_SECONDS=$(FUZZ_SECONDS) FUZZ_SEED=$(FUZZ_SEED) $(BIN)/pytest -n 2 tests/fuzz

tools:
	sh .ci/install-tools git curl openssl redis-server postgres nginx node npm chromium

.venv/demo: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q -e '.[mcp]'
	touch $@

.venv/dev: .venv/demo
	$(BIN)/pip install -q -e '.[dev]' uwsgi
	touch $@

.venv-least/ready: pyproject.toml
	$(PYTHON) -m venv .venv-least
	$(PYTHON) .ci/least-versions > .venv-least/constraints.txt
	.venv-least/bin/pip install -q -c .venv-least/constraints.txt -e '.[test]'
	touch $@

.venv-newest/ready: pyproject.toml
	@command -v micromamba >/dev/null || { echo "Install micromamba, then run this again." >&2; exit 1; }
	rm -rf .venv-newest
	micromamba create -q -y -p "$(CURDIR)/.venv-newest" --override-channels -c conda-forge python pip
	.venv-newest/bin/python -V
	.venv-newest/bin/pip install -q -e '.[dev]'
	touch $@
