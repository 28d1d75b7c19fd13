# `make demo` and `make test` need only Python 3.11+ and make. The targets of the browser's client also need Node 20+,
# and its tests and figures need Chromium.
PYTHON ?= python3
VENV ?= .venv
EXTRAS ?= dev
# A folder with data/ and models/ turns on the real-file tests.
REAL_FILES ?=
# For `check-netem`: a command that runs its arguments under a kernel with netem. This machine's by default.
NETEM_KERNEL ?= env

BIN := $(abspath $(VENV))/bin
# pip compiles no bytecode for an editable install.
SOURCES := silentwood parties protos transport simulations
OPENMP := $(abspath $(VENV))/openmp
# The libraries' own thread pools only fight the test workers for the cores.
TESTING := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 LD_LIBRARY_PATH=$(OPENMP)$${LD_LIBRARY_PATH:+:$$LD_LIBRARY_PATH}
PYTEST := $(TESTING) $(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal \
	$(if $(REAL_FILES),--real-files=$(REAL_FILES))

.PHONY: demo test test-slow lint check-install check-client check-release check-lowest check-newest check-netem
.PHONY: web-demo test-web lint-web measure-web

WEB := web/node_modules/.package-lock.json

demo: $(VENV)/installed
	$(BIN)/silentwood demo

test: $(VENV)/installed-$(EXTRAS)
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/installed-$(EXTRAS)
	$(PYTEST) -m slow

# mypy needs the installed layout, in which four top-level folders sit under `silentwood`.
lint: $(VENV)/installed-$(EXTRAS)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/python -m silentwood.protos.generate --check
	rm -rf build/lib build/typed
	$(BIN)/pip install --quiet --no-deps --no-compile --target build/typed .
	cd build/typed && $(BIN)/mypy --config-file ../../pyproject.toml --cache-dir ../../.mypy_cache -p silentwood

web-demo: $(VENV)/installed $(WEB)
	$(BIN)/python web/demo.py

test-web measure-web: $(VENV)/installed-$(EXTRAS) $(WEB)
	cd web && $(TESTING) PYTHON=$(BIN)/python npm run -s $(@:%-web=%)

lint-web: $(WEB)
	cd web && npm run -s lint

check-install check-client check-release: $(VENV)/installed-$(EXTRAS)
	$(TESTING) bash .ci/$@ $(BIN)/python

check-lowest check-newest: $(VENV)/installed-$(EXTRAS)
	$(TESTING) bash .ci/check-versions $(BIN)/python $(@:check-%=%)

check-netem: $(VENV)/installed-$(EXTRAS)
	bash .ci/check-netem $(BIN)/python $(NETEM_KERNEL)

$(WEB): web/package-lock.json
	cd web && npm ci --ignore-scripts --no-audit --no-fund

$(VENV)/pyvenv.cfg:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(VENV)/pyvenv.cfg
	$(BIN)/pip install --quiet --editable .
	$(BIN)/python -m compileall -q $(SOURCES)
	touch $@

# Compiling the kernels here keeps the test workers from each doing it.
# The tests train with LightGBM, which wants the system's OpenMP. Where there is none, it borrows a wheel's.
$(VENV)/installed-$(EXTRAS): pyproject.toml | $(VENV)/pyvenv.cfg
	$(BIN)/pip install --quiet --editable ".[$(EXTRAS)]"
	$(BIN)/python -m compileall -q $(SOURCES)
	$(BIN)/silentwood compile
	$(BIN)/python -c "import lightgbm" 2>/dev/null || { mkdir -p $(OPENMP) && \
		ln -sf $(abspath $(VENV))/lib/python*/site-packages/scikit_learn.libs/libgomp* $(OPENMP)/libgomp.so.1; }
	touch $@ $(VENV)/installed
