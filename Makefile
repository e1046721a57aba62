PYTHON ?= python3
BIN := .venv/bin
# Python compiles each module when it is first imported. For pip to compile them all takes most of an install.
PIP := $(BIN)/pip install --quiet --disable-pip-version-check --no-compile
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint docs test-lowest

demo: .venv/installed-rl
	@$(BIN)/csn-gym benchmark --policies uc lru optimizer gac pretrained-rl --out runs/demo

test: .venv/installed-dev
	$(BIN)/pytest -n 2 --dist worksteal

# agents/ and baselines/ get their import names when they are installed, so these checks read an install.
lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build/lib build/typed
	$(PIP) --no-deps --target build/typed .
	cd build/typed && ../../$(BIN)/mypy --config-file ../../pyproject.toml csn_gym ../../train.py
	cd build/typed && ../../$(BIN)/lint-imports --config ../../pyproject.toml --no-cache

docs: .venv/installed-dev
	$(BIN)/sphinx-build --fail-on-warning --fresh-env --quiet docs build/docs
	@echo "Open build/docs/index.html"

test-lowest:
	$(PYTHON) -m venv --clear build/lowest
	sed -n '/^dependencies/,/^docs/p' pyproject.toml | grep -oE '[a-z0-9-]+(\[[a-z]+\])?>=[0-9.]+' \
		| sed -E 's/\[.*\]//; s/>=/==/' > build/lowest.txt
	build/lowest/bin/pip install --quiet --constraint build/lowest.txt --editable ".[dev]"
	NUMBA_CACHE_DIR=$(CURDIR)/build/lowest/numba build/lowest/bin/pytest -n 2

.venv/installed-%: pyproject.toml constraints.txt
	@echo "Installing csn-gym[$*] in .venv. That takes a minute or two, once."
	@test -x $(BIN)/python || $(PYTHON) -m venv .venv
	@$(PIP) --constraint constraints.txt --editable ".[$*]"
	@touch $@
