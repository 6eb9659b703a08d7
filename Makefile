# Every target uses the active Firedrake if there is one, and otherwise builds its own, once.
OWN_VENV ?= $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/firedrake-netdg/venv
ACTIVE := $(shell python3 -c 'import importlib.util as u, sys; u.find_spec("firedrake") and print(sys.executable)' 2>/dev/null)
PYTHON := $(or $(ACTIVE),$(OWN_VENV)/bin/python)
JOBS ?= 2

export PATH := $(dir $(PYTHON)):$(PATH)
export PYTHONPATH := $(CURDIR)$(if $(PYTHONPATH),:$(PYTHONPATH))
export OMP_NUM_THREADS := 1
# Allow Open MPI 4 and 5 to run as root, and to run three ranks on two cores.
export OMPI_ALLOW_RUN_AS_ROOT := 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM := 1
export OMPI_MCA_rmaps_base_oversubscribe := 1
export PRTE_MCA_rmaps_default_mapping_policy := :oversubscribe

PYTEST := $(PYTHON) -m pytest
# A rank that waits for an idle one must not take its core.
MPIEXEC := OMPI_MCA_mpi_yield_when_idle=1 mpiexec
# A deadlock must end, and show where each rank stood.
PARALLEL_TESTS := tests/test_parallel.py -q -p no:cacheprovider \
	-o faulthandler_timeout=600 -o faulthandler_exit_on_timeout=true

INSTALL := $(PYTHON) scripts/install_dependencies.py
EXTRAS := fractures maps neurons pyvista

.PHONY: demo test lint validate bench install dependencies test-dependencies firedrake

demo: firedrake
	@$(INSTALL) --optional fractures
	$(PYTHON) -m firedrake_netdg demo

test: test-dependencies
	$(PYTEST) -q -n $(JOBS) --dist worksteal -m 'not parallel and not validation'
	$(MPIEXEC) -n 2 $(PYTEST) $(PARALLEL_TESTS) -m 'parallel[2]'
	$(MPIEXEC) -n 3 $(PYTEST) $(PARALLEL_TESTS) -m 'parallel[3]'

lint: dependencies
	$(PYTHON) -m ruff check .
	$(PYTHON) -m ruff format --check .
	$(PYTHON) -m mypy
	$(PYTHON) -c 'from importlinter.cli import lint_imports_command as run; run()' --no-cache --no-logo

validate: test-dependencies
	@$(INSTALL) notebook
	$(PYTEST) -q -m validation
	for script in examples/paper_*.py; do $(PYTHON) $$script || exit 1; done

bench: test-dependencies
	$(PYTHON) benchmarks/run.py $(ONLY)

install: firedrake
	@$(INSTALL) --optional $(EXTRAS)
	$(PYTHON) -m pip install -q --no-deps .
	@echo "Installed firedrake_netdg and netdg.$(if $(ACTIVE),, Activate with: . $(OWN_VENV)/bin/activate)"

dependencies: test-dependencies
	@$(INSTALL) lint

test-dependencies: firedrake
	@$(INSTALL) $(EXTRAS) test

firedrake:
	@$(if $(ACTIVE),true,scripts/install-firedrake.sh '$(OWN_VENV)')
