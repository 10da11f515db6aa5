PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint benchmark-tools

demo: .venv/installed
	$(BIN)/pypesto-global fit alpha_pinene

test: .venv/installed
	$(BIN)/pytest -n auto $(TESTS)

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark-tools: .venv/installed
	$(BIN)/pip install --quiet -e '.[benchmark]'

.venv/installed: pyproject.toml
	@echo "Installing into .venv. AMICI builds from source, which takes a few minutes."
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -e '.[test]'
	touch $@
