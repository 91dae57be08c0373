# Each target sets up what it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --maxprocesses 4

.PHONY: demo test test-cuda test-slow test-triton lint benchmark gpu-check

demo: .venv/.base
	$(BIN)/gpu-percolation demo

test: .venv/.test
	$(PYTEST) -m "not slow and (core or not cuda)"

test-cuda: .venv/.test
	$(PYTEST) -m "not slow and cuda and not core"

test-slow: .venv/.test
	$(PYTEST) -m slow

test-triton: .venv/.triton
	$(BIN)/python -m pytest tests/triton/test_server.py

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/clang-format --dry-run --Werror kernels/*/* tests/emulator/*pp

benchmark: .venv/.test
	$(BIN)/python scripts/benchmark.py

# On a real GPU. CUDA=12 suits older drivers. PyTorch is taken from $(PYTHON), if that has it.
CUDA ?= 13
gpu-check:
	$(PYTHON) -m venv .venv-gpu
	.venv-gpu/bin/python -m pip install --quiet "pip>=25.1"
	.venv-gpu/bin/python -m pip install --quiet -e ".[all,cuda$(CUDA)]" --group test
	.venv-gpu/bin/python scripts/gpu_check.py --torch-from $(PYTHON)

.venv/.base: pyproject.toml
	$(PYTHON) -m venv .venv
	$(PIP) "pip>=25.1"
	$(PIP) -e .
	@touch $@

# The emulated GPU's packages are large, and of no use without a C++ compiler.
.venv/.test: .venv/.base
	$(PIP) -e ".[all]" --group test $(if $(shell command -v g++),--group emulator)
	@touch $@

# This wheel carries the server. It pins an old NumPy, so it is only unpacked.
.venv/.triton: .venv/.test
	$(PIP) --group triton
	$(PIP) --no-deps --upgrade --target .venv/triton nvidia-pytriton==0.7.0
	@touch $@

.venv/.lint: .venv/.test
	$(PIP) --group lint
	@touch $@
