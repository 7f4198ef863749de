# Every target installs what it needs, into .venv and .tools. Only `test` and its kin install Debian packages.
PYTHON ?= python3
export PATH := $(CURDIR)/.venv/bin:$(PATH)
export DO_NOT_TRACK := 1
# Tests start hundreds of processes, and each would compile the package again.
unexport PYTHONDONTWRITEBYTECODE
PIP := .venv/bin/python -m pip --disable-pip-version-check install --quiet --constraint constraints.txt
RUNS ?= 200
LONG_SUITES := fault-runs stateful-steps count-worlds decision-worlds
JS := sdk-js/node_modules/.installed
QUICK_TESTS := $(addprefix tests/,engine evaluator files guards notify schedule test_*.py) \
	$(patsubst %,tests/sdk/test_%.py,address cache catalog client file_source ids openfeature override slices)

.PHONY: demo test test-newest quick lint js faults $(LONG_SUITES) bench-decisions bench-evaluation bench-fleet servers

demo: .venv/installed
	.venv/bin/rollout demo

test: lint js servers
	@scripts/install-lowest.sh
	.venv/bin/pytest -n 3 --dist worksteal

# Debian's unstable suite moves, so this is no part of `test`.
test-newest: .venv/installed-dev servers
	@scripts/install-newest.sh
	PATH="$(CURDIR)/.tools/newest/usr/bin:$$PATH" .venv/bin/pytest -n 2 --dist worksteal \
		tests/metrics/test_*.py tests/metrics/on_prometheus_3.py tests/simulation/counts

# The tests of the folders that hold mostly pure logic, without those among them that start a server.
quick: lint
	CI= .venv/bin/pytest -n 2 --dist worksteal -p tests.support.no_servers $(QUICK_TESTS)

lint: .venv/installed-dev
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/lint-imports

# The JavaScript SDK: its linter, its type checker and its tests.
js: $(JS)
	sdk-js/node_modules/.bin/biome check --error-on-warnings
	npm --prefix sdk-js test

# With -j, these run side by side.
faults: $(LONG_SUITES)
$(LONG_SUITES): .venv/installed-dev servers

fault-runs:
	.venv/bin/python -m tests.faults --runs $(RUNS)

stateful-steps:
	.venv/bin/python -m tests.stateful --steps $$((500 * $(RUNS)))

count-worlds:
	.venv/bin/python -m tests.simulation.counts --worlds $$((10 * $(RUNS))) --first 4000

decision-worlds:
	.venv/bin/python -m tests.simulation.decisions --worlds $$((25 * $(RUNS))) --first-seed 700000

bench-decisions: .venv/installed-dev
	.venv/bin/python -m benchmarks.decisions $(ARGS)

bench-evaluation: .venv/installed-dev $(JS)
	sdk-js/node_modules/.bin/tsc --project sdk-js
	.venv/bin/python -m benchmarks.evaluation $(ARGS)

bench-fleet: .venv/installed-dev servers
	.venv/bin/python -m benchmarks.fleet $(ARGS)

servers:
	@scripts/install-packages.sh redis-server postgresql prometheus-alertmanager victoria-metrics \
		chromium fonts-dejavu-core docker-compose openssl uwsgi-core uwsgi-plugin-python3 pgbouncer systemd
	@command -v prometheus >/dev/null || scripts/install-packages.sh prometheus
	@command -v npm >/dev/null || scripts/install-packages.sh npm
	@scripts/install-unleash.sh

$(JS): sdk-js/package.json
	@command -v npm >/dev/null || scripts/install-packages.sh npm
	@node -e 'if (parseInt(process.versions.node) < 20) throw "the JavaScript SDK needs Node 20 or later"'
	cd sdk-js && npm install --ignore-scripts --include=dev --loglevel=error
	@touch $@

.venv/bin/pip:
	@$(PYTHON) -c 'import ensurepip' 2>/dev/null || scripts/install-packages.sh python3-venv
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | .venv/bin/pip
	$(PIP) --editable .
	@touch $@

.venv/installed-dev: pyproject.toml constraints.txt | .venv/bin/pip
	$(PIP) --editable '.[dev]'
	@touch $@ .venv/installed
