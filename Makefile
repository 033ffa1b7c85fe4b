# Every target installs what it needs into .venv first.
PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
NATIVE := $(shell find torchsketch/csrc -type f)
export PATH := $(BIN):$(PATH)

.PHONY: demo test lint bench

demo: .venv/built
	"$(BIN)/python" examples/demo.py

test: .venv/built
	"$(BIN)/python" -m pytest $(ARGS)

bench: .venv/built
	"$(BIN)/python" -m bench $(ARGS)

lint: .venv/built
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/mypy"
	"$(BIN)/clang-format" --dry-run --Werror $(NATIVE) $(wildcard tests/emulator/*.cpp tests/emulator/*.h)

.venv/tools:
	$(PYTHON) -m venv .venv
	"$(BIN)/pip" install "torch>=2.10" numpy "setuptools>=77" ninja
	touch $@

.venv/built: .venv/tools setup.py pyproject.toml $(NATIVE)
	"$(BIN)/pip" install --no-build-isolation --editable ".[test,lint]"
	touch $@
