# Every target but gpu-check first installs what it needs, and no more, into .venv. With OFFLINE=1,
# demo, quick, test and bench use the Python at hand, build in place and install nothing.
PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
NATIVE := $(shell find torchsketch/csrc -type f)
TEST_NATIVE := $(shell find tests bench -name '*.cpp' -o -name '*.h' -o -name '*.cu')
HAS_GPU = "$(RUN)" -c 'import sys, torch; sys.exit(not torch.cuda.is_available())'
INSTALL := "$(BIN)/pip" install --no-build-isolation --editable .
IN_PARALLEL = $(shell "$(RUN)" -c 'import xdist' 2>/dev/null && echo --numprocesses auto --maxprocesses 4 --dist $(1))

ifeq ($(OFFLINE),1)
RUN := $(shell command -v $(PYTHON))
READY = in-place
export PATH := $(dir $(RUN)):$(PATH)
export PYTHONPATH := $(CURDIR)$(if $(PYTHONPATH),:$(PYTHONPATH))
else
RUN := $(BIN)/python
READY = .venv/$(1)
ifneq ($(MAKECMDGOALS),gpu-check)
export PATH := $(BIN):$(PATH)
endif
endif

.PHONY: demo quick test lint bench gpu-check wheel in-place

demo: $(call READY,runs)
	"$(RUN)" examples/demo.py

# What a change is most likely to break: stored operators, accuracy, and the choice of routes.
QUICK := $(addprefix tests/,$(addsuffix .py, \
  ops/test_countsketch ops/test_fwht ops/test_generator ops/test_rotation \
  sketches/test_shared_properties sketches/test_stored_sketches sketches/test_as_layers \
  solvers/test_lstsq solvers/test_every_solver solvers/test_paper_solvers solvers/test_factorisations \
  least_squares/test_one_answer least_squares/test_awkward_fits least_squares/test_routes \
  least_squares/test_least_norm least_squares/test_hard_gradients rows/test_streaming \
  models/test_accumulator models/test_accumulator_properties models/test_ridge_cv \
  models/test_hard_ridge_cv models/test_hard_low_rank package/test_plan package/test_layers))

quick: $(call READY,extra-test)
	OMP_NUM_THREADS=1 "$(RUN)" -m pytest $(call IN_PARALLEL,loadfile) -m 'not cuda and not huge' $(QUICK) $(ARGS)

# pytest returns 5 if ARGS chose only tests that are left to the stand-in GPU.
test: $(call READY,extra-test)
	OMP_WAIT_POLICY=passive "$(RUN)" -m pytest $(call IN_PARALLEL,loadfile) $(ARGS) || [ $$? = 5 ]
	TORCHSKETCH_CPU_PATH=plain OMP_NUM_THREADS=1 "$(RUN)" -m pytest $(call IN_PARALLEL,load) -m 'shared and not cuda and not huge' $(ARGS) || [ $$? = 5 ]
	PYTHON="$(RUN)" tests/standin/suite $(call IN_PARALLEL,worksteal) $(ARGS)

bench: $(call READY,extra-bench)
	"$(RUN)" -m bench $(ARGS)

gpu-check:
	"$(PYTHON)" -m bench.gpu_check $(ARGS)

in-place:
	$(HAS_GPU) || export TORCH_CUDA_ARCH_LIST="$${TORCH_CUDA_ARCH_LIST:-9.0+PTX}"; "$(RUN)" setup.py build_ext --inplace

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
