PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-least lint docs generate bench soak tools

demo: .venv/demo
	$(BIN)/x402-pricing demo

test: .venv/dev tools
	$(BIN)/pytest -n 2

# The integrations again, on the least version of each dependency that pyproject.toml allows.
# The MCP servers are left out, since they need newer ones.
test-least: .venv-least/ready tools
	.venv-least/bin/pytest -n 2 tests/integrations tests/shop -k 'not schemathesis and not mcp' \
		--ignore tests/integrations/test_dashboard.py --ignore tests/integrations/tools

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict
	$(BIN)/lint-imports --no-logo

docs: .venv/dev
	$(BIN)/mkdocs build --strict

# After a change to the settings in x402_pricing/config/schema.py.
generate: .venv/dev
	$(BIN)/python scripts/generate.py

bench: .venv/dev
	sh .ci/install-tools wrk redis-server postgres
	$(BIN)/python benchmarks/run.py

soak: .venv/dev tools
	SOAK_PAYMENTS=2000 $(BIN)/pytest -rP --show-capture=stdout tests/checkout/test_workers.py

tools:
	sh .ci/install-tools git openssl redis-server postgres node npm chromium

.venv/demo: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q -e '.[mcp]'
	touch $@

.venv/dev: .venv/demo
	$(BIN)/pip install -q -e '.[dev]'
	touch $@

.venv-least/ready: pyproject.toml
	$(PYTHON) -m venv .venv-least
	$(PYTHON) .ci/least-versions > .venv-least/constraints.txt
	.venv-least/bin/pip install -q -c .venv-least/constraints.txt -e '.[test]'
	touch $@
