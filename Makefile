# make demo    run the heat demo under MPI (RANKS=8, ARGS="--region layer")
# make test    run the tests, serial and under MPI
# make lint    run ruff and mypy
# make test-install, make test-image, make test-debian    slow checks of the packaging
#
# Each target first creates the environment in .venv, from PYTHON or the first Python >= 3.12 found.

VENV ?= .venv
BIN := $(abspath $(VENV))/bin
RANKS ?= $(shell n=$$(nproc); echo $$((n < 8 ? n : 8)))
MPIRUN := "$(BIN)/mpirun"
PYTEST := "$(BIN)/python" -m pytest -q
# These need the loop over pairs of cells. In serial they run beside the others.
CELL_TESTS := $(patsubst %,tests/test_%.py,combinations convolution demos docs domain wrapping)
# These do not communicate, or only as other tests do.
SERIAL_ONLY := tests/test_kernels.py tests/test_quadrature.py tests/test_combinations.py
# This long test is about communicators.
ON_TWO := meshes_of_their_own
ON_EIGHT := $(patsubst %,tests/test_%.py,parallel products sharing)

.PHONY: demo test lint test-install test-image test-debian

demo: $(VENV)/.ready
	cd demos && $(MPIRUN) -n $(RANKS) "$(BIN)/python" demo_heat.py $(ARGS)

# glibc then overwrites freed memory, so that a use after free fails every time.
test: export MALLOC_PERTURB_ = 165
test: $(VENV)/.ready
	@sh scripts/check_gmsh.sh "$(BIN)/python"
	$(PYTEST) -p no:cacheprovider $(CELL_TESTS) & other=$$!; \
	$(PYTEST) $(CELL_TESTS:%=--ignore=%) -k "not $(ON_TWO)"; status=$$?; wait $$other && exit $$status
	$(MPIRUN) -n 2 $(PYTEST) -p no:cacheprovider -m long -k $(ON_TWO)
	$(MPIRUN) -n 2 "$(BIN)/python" tests/uneven_exit.py
	$(MPIRUN) -n 3 $(PYTEST) -p no:cacheprovider -m "not long" $(SERIAL_ONLY:%=--ignore=%)
	$(MPIRUN) -n 8 $(PYTEST) -p no:cacheprovider $(ON_EIGHT)

lint: $(VENV)/.ready
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/mypy"

test-install: $(VENV)/.ready
	sh scripts/test_install.sh "$(BIN)/python"

test-debian: $(VENV)/.ready
	sh scripts/test_debian.sh "$(BIN)/python"

test-image:
	sh docker/test_image.sh

$(VENV)/.ready: pyproject.toml
	@sh scripts/create_venv.sh "$(VENV)" $(PYTHON)
	"$(BIN)/python" -m pip install --quiet --editable ".[binary,demos,meshes,test]"
	@touch $@
