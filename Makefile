# Every target first installs what it needs, and no more, into .venv.
PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
NATIVE := $(shell find torchsketch/csrc -type f)
TEST_NATIVE := $(shell find tests -name '*.cpp' -o -name '*.h' -o -name '*.cu')
HAS_GPU := "$(BIN)/python" -c 'import sys, torch; sys.exit(not torch.cuda.is_available())'
INSTALL := "$(BIN)/pip" install --no-build-isolation --editable .
export PATH := $(BIN):$(PATH)

.PHONY: demo test lint bench wheel

demo: .venv/runs
	"$(BIN)/python" examples/demo.py

# pytest returns 5 if ARGS chose only tests that are left to the stand-in GPU.
test: .venv/extra-test
	OMP_WAIT_POLICY=passive "$(BIN)/python" -m pytest -n auto --maxprocesses 4 --dist loadfile $(ARGS) || [ $$? = 5 ]
	TORCHSKETCH_CPU_PATH=plain OMP_NUM_THREADS=1 "$(BIN)/python" -m pytest -n auto --maxprocesses 4 -m 'shared and not cuda and not huge' $(ARGS) || [ $$? = 5 ]
	tests/standin/suite $(ARGS)

bench: .venv/extra-bench
	"$(BIN)/python" -m bench $(ARGS)

wheel: .venv/extra-wheel
	.ci/wheel dist

lint: .venv/extra-lint
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/mypy"
	"$(BIN)/clang-format" --dry-run --Werror $(NATIVE) $(TEST_NATIVE)

.venv/tools:
	$(PYTHON) -m venv .venv
	"$(BIN)/pip" install "torch>=2.10" numpy "setuptools>=77" ninja
	touch $@

# Without a GPU, the demo needs no CUDA binary, and the tests need the one that the stand-in runs.
.venv/runs: .venv/tools setup.py pyproject.toml $(NATIVE)
	$(HAS_GPU) || export TORCHSKETCH_CUDA=0; $(INSTALL)
	touch $@

.venv/built: .venv/tools setup.py pyproject.toml $(NATIVE)
	$(HAS_GPU) || export TORCH_CUDA_ARCH_LIST="$${TORCH_CUDA_ARCH_LIST:-9.0+PTX}"; $(INSTALL)
	touch $@ .venv/runs

# The package is installed by now, so pip takes the extra's list from it and fetches only that.
.venv/extra-%: .venv/built
	"$(BIN)/pip" install "torchsketch[$*]"
	touch $@
