# h5py and pymetis have no wheels for a later Python yet.
PYTHON ?= $(or $(shell command -v python$$(cat .python-version)),python3)
VENV ?= .venv
WORKERS ?= 2
BIN := $(abspath $(VENV))/bin
SOURCE := cluster core distributions engine partition sojourn solvers statespace
export PATH := $(BIN):$(PATH)
export OPENBLAS_NUM_THREADS := 1

# A file stays with one worker, so that its fixtures, such as a SLURM cluster, are made once.
PYTEST := python -m pytest -q -n $(WORKERS) --dist loadfile
PYTEST_ON_RANKS := python -m mpi4py -m pytest -q -x -p no:cacheprovider -p no:xdist
MPI_TESTS = $(sort $(shell grep -rlF mark.mpi --include='test_*.py' tests))
# What divides states and messages among ranks. A third rank has no core of its own, and is slow.
DIVIDING = $(filter $(addprefix tests/, cluster/% partition/% statespace/% engine/laplace/% \
	engine/operators/test_stepper.py engine/test_shares.py interface/test_restart.py), $(MPI_TESTS))
QUICK := $(addprefix tests/, \
	core/test_kernel_sources.py::test_old_code_is_not_stored_under_the_name_of_a_newer_file \
	cluster/test_comm.py cluster/test_farm.py distributions \
	statespace/test_dnamaca.py statespace/test_prism.py statespace/networks/test_network_engine.py \
	partition/test_partitioners.py \
	engine/linear/test_linear.py engine/laplace/test_transform_solver.py \
	engine/simulation/test_simulated_transients.py \
	solvers/closed_forms/test_gqueue.py solvers/test_inequalities.py \
	interface/test_api.py interface/test_examples.py)

.PHONY: demo quick test test-ranks lint wheel floors bench petsc clean

demo: $(VENV)/.core  ## Compute a density on 2 ranks, and plot it
	mkdir -p build
	mpiexec -n 2 sojourn passage examples/tree.sm --const N=15 --source start --target finish \
		--times 0:20:0.1 --moments 1 --plot build/demo.png
	@echo "The plot is in build/demo.png"

quick: $(VENV)/.dev  ## Run some tests of every layer: under a minute, once kernels are compiled
	$(PYTEST) $(QUICK)
	mpiexec -n 2 $(PYTEST_ON_RANKS) -m mpi tests/cluster/test_comm.py

test: $(VENV)/.dev  ## Run all tests, then most MPI ones again on 2 ranks, and some on 3
	python -m compileall -q $(SOURCE)
	$(PYTEST)
	mpiexec -n 2 $(PYTEST_ON_RANKS) -m "mpi and not long" $(MPI_TESTS)
	mpiexec -n 3 $(PYTEST_ON_RANKS) -m "mpi and not long" $(DIVIDING)

test-ranks: $(VENV)/.dev  ## Run every MPI test on 2 and on 3 ranks
	mpiexec -n 2 $(PYTEST_ON_RANKS) -m mpi $(MPI_TESTS)
	mpiexec -n 3 $(PYTEST_ON_RANKS) -m mpi $(MPI_TESTS)

lint: $(VENV)/.dev  ## Run ruff, the checks in tools/ and mypy
	ruff check .
	ruff format --check .
	python tools/layering.py
	python tools/tolerances.py
	mypy sojourn

wheel: $(VENV)/.dev  ## Install from a wheel and from git, elsewhere, and run the main job
	tools/check_install.sh

floors:  ## Install the oldest versions that pyproject.toml allows, elsewhere, and run the main job
	PYTHON=$(PYTHON) tools/check_floors.sh

bench: $(VENV)/.bench  ## Measure against Storm, SciPy and PETSc
	python benchmarks/speed.py
	python benchmarks/large.py models
	python benchmarks/choices.py

petsc: $(VENV)/.petsc  ## Compile PETSc for --linear-solver petsc; needs a C compiler, BLAS and LAPACK

clean:
	rm -rf build dist *.egg-info .mypy_cache .pytest_cache .ruff_cache

$(VENV)/.core: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	python -m pip install -q -e ".[mpich]"
	python -m compileall -q $(SOURCE)
	touch $@

$(VENV)/.dev: $(VENV)/.core
	python -m pip install -q -e ".[dev,hypergraph]"
	touch $@

# Without build isolation, so that PETSc is compiled with this environment's MPI.
$(VENV)/.petsc: export PETSC_CONFIGURE_OPTIONS ?= --with-fc=0 --with-cxx=0 --with-cuda=0 \
	--with-cudac=0 --with-x=0 --with-debugging=0 --COPTFLAGS=-O2
$(VENV)/.petsc: $(VENV)/.core
	python -m pip install -q -U cython patchelf setuptools wheel
	python -m pip install --no-build-isolation "petsc==3.26.*"
	python -m pip install --no-build-isolation "petsc4py==3.26.*"
	python -c "from sojourn.engine.linear.petsc import check_options; check_options('')"
	touch $@

$(VENV)/.bench: $(VENV)/.core
	python -m pip install -q -e ".[bench,hypergraph]"
	touch $@
