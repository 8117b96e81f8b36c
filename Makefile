PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
export ROS_VENV ?= $(VENV)-ros
ROS_WHEELS := 'ros-rclpy[fastrtps]==9.1.2' ros-sensor-msgs==5.5.1 ros-nav-msgs==5.5.1 ros-diagnostic-msgs==5.5.1

# Spinning BLAS threads slow the small solves, and make timings depend on the number of cores.
export OPENBLAS_NUM_THREADS := 1

.PHONY: demo test quick ros docs lint format accuracy bench rigs clean

demo: $(VENV)/.base
	$(BIN)/fieldslap demo

# Compiling the kernels first spares each worker, and each process that a test starts, from doing it.
test: $(VENV)/.test
	$(BIN)/python -m tests.warm_up
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal $(ARGS)

quick: $(VENV)/.test
	$(BIN)/python -m tests.warm_up
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal -m "not slow" $(ARGS)

# These wheels restart every Python of their environment, so they have their own. Only the node's tests use it.
ros: | $(BIN)/python
	$(BIN)/python -m venv $(ROS_VENV)
	$(ROS_VENV)/bin/python -m pip install --quiet --disable-pip-version-check $(ROS_WHEELS)

docs: $(VENV)/.test
	$(BIN)/python -m tests.commands_page

lint: $(VENV)/.lint $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

format: $(VENV)/.lint
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .

# With CASES or NUISANCES, only those are scored, and the results page stays as it is. The scorer puts its own
# arguments last, so FLAGS go through a shell.
SCORED := --command "sh -c '$(BIN)/fieldslap \"\$$@\" $(FLAGS)' sh"
accuracy: $(VENV)/.test
ifeq ($(CASES)$(NUISANCES)$(FLAGS),)
	@status=0; for name in scorers verdict wheels; do $(BIN)/python -m tests.studies.study_$$name --write || status=1; done; exit $$status
else ifdef NUISANCES
	$(BIN)/python ../shared/tools/nuisances.py $(SCORED) $(NUISANCES)
else
	$(BIN)/python ../shared/tools/accuracy.py $(SCORED) $(CASES)
endif

bench: $(VENV)/.test $(VENV)/.bench
	$(BIN)/python -m tests.benchmarks.bench_commands --write

rigs: $(VENV)/.test
	$(BIN)/python -m pytest -s $(or $(RIGS),$(wildcard tests/rigs/rig_*.py))

clean:
	rm -rf $(VENV) $(ROS_VENV) build dist *.egg-info .hypothesis .mypy_cache .pytest_cache .ruff_cache

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "fieldslap needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -e .
	touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.bench: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -e '.[$*]'
	touch $@
