export PATH := $(CURDIR)/.venv/bin:$(PATH)
export OMP_NUM_THREADS = 1
# Open MPI refuses root, as in containers, and more ranks than cores, as in the tests.
export OMPI_ALLOW_RUN_AS_ROOT = 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM = 1
export OMPI_MCA_rmaps_base_oversubscribe = 1
export PRTE_MCA_rmaps_default_mapping_policy = :oversubscribe

.PHONY: run install test quick quick-numerics quick-checks lint benchmark

run: install
	mpirun -n 2 bigrid run meshes/plate-separation.toml --resume

install: .venv/installed

# A route that is named, and is not that of .venv, gets the install's answer.
ifneq ($(filter-out $(shell cat .venv/route 2>/dev/null),$(BIGRID_ROUTE)),)
.PHONY: .venv/installed
endif

.venv/installed: setup.cfg jobs/install/constraints.txt jobs/install/conda-packages.txt
	@PATH="$${PATH#*:}" jobs/install/install.sh
	@touch $@

lint: install
	ruff check .
	ruff format --check .
	mypy

test: install
	@[ "$$(id -u)" = 0 ] && jobs/install/system.sh slurm || echo "The SLURM tests need root and SLURM, and will be skipped."
	python tests/run_suites.py

# For use while editing: the core of the numerics on one rank, beside the checks that start no run.
quick: install
	@$(MAKE) --no-print-directory --jobs=2 --output-sync quick-numerics quick-checks

CORE = $(patsubst %,tests/parallel/test_%.py,schemes solvers tiles grains runs potentials)

quick-numerics:
	timeout 1800 mpirun -n 1 --bind-to none pytest -q --with-mpi $(CORE)

quick-checks: lint
	pytest -q tests/serial/test_case.py tests/serial/test_formula.py tests/serial/test_layout.py
	pytest -q tests/serial/test_docs.py -k "not examples_run"

benchmark: install
	@jobs/install/peers.sh
	python jobs/benchmarks/run.py $(ONLY)
