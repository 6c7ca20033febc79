# `make demo` and `make test` install what they need first; see docs/install.md.

PYTHON := .venv/bin/python
# Open MPI wants consent to run as root, and to start more ranks than there are cores.
MPIRUN := mpirun --oversubscribe $(if $(filter 0,$(shell id -u)),--allow-run-as-root)
MPI_TESTS := timeout 900 $(MPIRUN)
WORKERS := -n 2 --dist loadfile

.PHONY: setup demo test validate lint

setup:
	@sh .ci/setup

demo: setup
	$(MPIRUN) -n 2 .venv/bin/hpcsim run configs/triode_rz.toml -o out
	.venv/bin/hpcsim report out

test: setup
	$(PYTHON) -m pytest -q $(WORKERS) -m "not mpi and not validation"
	$(MPI_TESTS) -n 2 $(PYTHON) -m pytest -q -m "mpi and not validation" -p no:cacheprovider

validate: setup
	$(PYTHON) -m pytest -q $(WORKERS) -m "mpi or validation"
	$(MPI_TESTS) -n 3 $(PYTHON) -m pytest -q -m "mpi and not validation" -p no:cacheprovider

lint: setup
	$(PYTHON) -m ruff check .
	$(PYTHON) -m ruff format --check .
	$(PYTHON) -m mypy
	.venv/bin/lint-imports --no-cache
