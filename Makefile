PYTHON ?= python3
BIN := .venv/bin
CONDA_CREATE := micromamba create -q -y --override-channels -c conda-forge
PROGRAMS := actionlint caddy docker-compose etcd ffmpeg helm kube-apiserver kube-controller-manager \
	kubectl mediamtx traefik valkey-server

# Each test process would otherwise compile every library again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: help demo test interop lint bench soak simulate fuzz image-test lock

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / {printf "make %-11s %s\n", $$1, $$2}' Makefile

demo: .venv/media.installed ## Run a simulator, the proxy and the demo page (PORT=8080)
	@$(BIN)/signaling-proxy demo $(if $(PORT),--port $(PORT))

test: lint ## Run every check and test
	@scripts/require redis-server nginx turnserver chromium npm git openssl curl
	npm ci --prefix tests/web --silent --ignore-scripts
	$(BIN)/pytest -q -n 4 --dist loadfile --ignore tests/interop

interop: .venv/interop.installed .venv/programs.installed $(BIN)/promtool ## Test with real gateways, media servers, Firefox and Kubernetes (Linux, as root)
	@scripts/require redis-server nginx haproxy janus turnserver firefox-esr chromium ip npm git openssl systemd-analyze /bin/kill
	npm ci --prefix tests/web --silent --ignore-scripts
	npm ci --prefix tests/interop --silent --ignore-scripts
	$(BIN)/pytest -q -n 3 --dist loadfile tests/interop

lint: .venv/dev.installed ## Check style, types and the direction of imports
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/bench.installed ## Measure speed and memory against references (Linux, 10 to 15 minutes)
	@scripts/require redis-server nginx wrk
	$(BIN)/python -m bench

soak: .venv/dev.installed ## Count broken promises while everything fails (Linux, about 3 minutes)
	@scripts/require redis-server
	$(BIN)/python -m bench.soak

simulate: .venv/dev.installed ## Run simulated deployments through random faults (SEEDS=10000)
	$(BIN)/python -m tests.simulation $(if $(SEEDS),--seeds $(SEEDS))

fuzz: .venv/bench.installed ## Fuzz the SSE splitter and the unsealer for a minute (Linux)
	$(BIN)/python -m bench.fuzz -max_total_time=60 -seed=1

image-test: ## Build both images with buildah and run a session through them (as root)
	scripts/image-test

lock: .venv/dev.installed ## Rewrite requirements/ from pyproject.toml
	PATH="$(BIN):$$PATH" scripts/lock

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or newer is needed: set PYTHON=")'
	@$(PYTHON) -c 'import ensurepip' 2>/dev/null || scripts/require python3-venv
	$(PYTHON) -m venv .venv

$(BIN)/uv: | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --require-hashes -r requirements/installer.txt

$(BIN)/promtool: | $(BIN)/python
	scripts/get-promtool $(BIN)

# Only the programs that tests call are linked, so that none hides the system's Redis or OpenSSL.
.venv/programs.installed: requirements/programs.txt | $(BIN)/python
	@command -v micromamba >/dev/null || { echo "Install micromamba, which fetches the programs in $<." >&2; exit 1; }
	rm -rf .venv/programs .venv/helm3
	$(CONDA_CREATE) -p $(CURDIR)/.venv/programs --file $<
	$(CONDA_CREATE) -p $(CURDIR)/.venv/helm3 kubernetes-helm=3.19
	ln -sf $(addprefix ../programs/bin/,$(PROGRAMS)) $(BIN)
	ln -sf ../helm3/bin/helm $(BIN)/helm3
	@touch $@

.venv/%.installed: requirements/%.txt pyproject.toml | $(BIN)/uv
	$(BIN)/uv pip install --quiet --python .venv --require-hashes -r $<
	$(BIN)/uv pip install --quiet --python .venv --no-deps --editable .
	@touch $@
