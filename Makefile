PYTHON ?= python3
SHELL := bash
.SHELLFLAGS := -o pipefail -c
VENV ?= .venv
BIN := $(VENV)/bin
KERNEL := src/pypesto_global/kernel
C_FILES := $(shell find src -name '*.c' -o -name '*.h' -o -name '*.inc')
BUILT_AT_INSTALL := $(filter-out $(KERNEL)/integrator/%,$(filter $(KERNEL)/%,$(C_FILES)))

# The tests that drive the kernel. CI runs a quick part under the sanitizers.
KERNEL_TESTS ?= tests/kernel tests/optimization/descent tests/objective/likelihood \
	tests/simulation/generated tests/problem/lowering tests/referee tests/analysis/sampling
SANITIZERS := -fsanitize=address,undefined -fno-sanitize-recover=all -g -O1
THREAD_TESTS ?= -k "number_of_cores or threads_take or wait_for_a_core or before_amicis_build"

.PHONY: demo test lint sanitize sanitize-threads benchmark-tools

demo: $(VENV)/installed
	$(BIN)/pypesto-global fit alpha_pinene

test: $(VENV)/installed
	$(BIN)/pytest -n auto $(TESTS)

lint: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/clang-format --dry-run --Werror $(C_FILES)

# Python itself is not built with a sanitizer, so its library $(1) is loaded first. $(2) are the
# flags, and $(3) the tests.
define sanitized
	CFLAGS="$(2)" $(BIN)/python setup.py --quiet build --force --build-base build/$(1) \
		--build-lib build/$(1)/lib
	LD_PRELOAD="$$(gcc -print-file-name=lib$(1).so) $$(g++ -print-file-name=libstdc++.so)" \
		ASAN_OPTIONS=detect_leaks=0 TSAN_OPTIONS="halt_on_error=1 ignore_noninstrumented_modules=1" \
		PYTHONPATH=$(CURDIR)/build/$(1)/lib PYPESTO_GLOBAL_CFLAGS="-march=native $(2)" \
		$(BIN)/pytest --capture=sys $(3)
endef

sanitize: $(VENV)/installed
	$(call sanitized,asan,$(SANITIZERS),$(KERNEL_TESTS))

sanitize-threads: $(VENV)/installed
	$(call sanitized,tsan,-fsanitize=thread -g -O1,$(THREAD_TESTS))

benchmark-tools: $(VENV)/installed
	$(BIN)/pip install --quiet -e '.[benchmark]'

$(VENV)/installed: pyproject.toml setup.py $(BUILT_AT_INSTALL)
	@echo "Installing into $(VENV). The first time, AMICI builds from source, which takes a few minutes."
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	AMICI_PARALLEL_COMPILE=$$(getconf _NPROCESSORS_ONLN) $(BIN)/pip install --progress-bar off \
		-e '.[test]' | grep --line-buffered -oE '^ *(Building wheel .*|Successfully installed)'
	$(BIN)/python -m compileall -q src
	touch $@
