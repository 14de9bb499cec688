# make demo         run the heat demo under MPI (RANKS=8, ARGS="--region layer")
# make test         run the quick tests, on 1 and 3 ranks
# make test-full    run all the other tests, on 1, 2, 3 and 8 ranks
# make lint         run ruff and mypy
# make docs         build the manual in build/docs
# make test-conda, make test-install, make test-image, make test-debian    check other installations
#
# Each target first creates the environment in .venv, from PYTHON or the first Python >= 3.12 found.

VENV ?= .venv
BIN := $(abspath $(VENV))/bin
RANKS ?= $(shell n=$$(nproc); echo $$((n < 8 ? n : 8)))
MPIRUN := "$(BIN)/mpirun"
PYTEST := "$(BIN)/python" -m pytest -q -p no:cacheprovider
DOLFINX ?= 0.10
files = $(patsubst %,tests/test_%.py,$(1))
# In serial, these files run beside the others, on a second core.
BESIDE := $(call files,any_form any_kernel checkpoints closed combinations convolution convolve demos \
	docs domain elements equilibrium exterior extremes fracture materials periodic toughness wrapping)
# These do not communicate, or only as other tests do.
SERIAL_ONLY := $(call files,accuracy combinations extremes kernels lattices layout quadrature toughness)
QUICK_ON_THREE := $(call files,parallel products ranks sharing)
# Three ranks on two cores take twice as long as two. So these get three, and all other files two.
ON_THREE := $(call files,any_form any_kernel blocks checkpoints closed convolve derivatives equilibrium \
	fracture materials periodic separation)
ON_EIGHT := $(call files,parallel products sharing)
# This long test is about communicators.
ON_TWO := meshes_of_their_own

# Run the tests that have the given marks, in two processes.
define in_serial
$(PYTEST) -m "$(1)" $(BESIDE) & other=$$!; \
$(PYTEST) -m "$(1)" $(BESIDE:%=--ignore=%) -k "not $(ON_TWO)"; status=$$?; wait $$other && exit $$status
endef

.PHONY: demo test test-full lint docs test-conda test-install test-image test-debian

demo: $(VENV)/.ready
	cd demos && $(MPIRUN) -n $(RANKS) "$(BIN)/python" demo_heat.py $(ARGS)

# glibc then overwrites freed memory, so that a use after free fails every time.
test test-full: export MALLOC_PERTURB_ = 165

test: $(VENV)/.ready
	@sh scripts/check_gmsh.sh "$(BIN)/python"
	$(call in_serial,not slow and not long)
	$(MPIRUN) -n 3 $(PYTEST) -m "not long" $(QUICK_ON_THREE)

test-full: $(VENV)/.ready
	$(call in_serial,slow or long)
	$(MPIRUN) -n 2 $(PYTEST) -m long -k $(ON_TWO)
	$(MPIRUN) -n 2 "$(BIN)/python" tests/uneven_exit.py
	$(MPIRUN) -n 2 $(PYTEST) -m "not long" \
		$(addprefix --ignore=,$(SERIAL_ONLY) $(QUICK_ON_THREE) $(ON_THREE))
	$(MPIRUN) -n 3 $(PYTEST) -m "not long" $(ON_THREE)
	$(MPIRUN) -n 8 $(PYTEST) $(ON_EIGHT)

docs: $(VENV)/.ready
	"$(BIN)/sphinx-build" --quiet --fail-on-warning --fresh-env --conf-dir docs . build/docs

test-conda:
	sh scripts/test_conda.sh "$(abspath build/conda-$(DOLFINX))" $(DOLFINX)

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
	"$(BIN)/python" -m pip install --quiet --editable ".[binary,demos,docs,meshes,test]"
	@touch $@
