PYTHON ?= python3
PYTHONS ?= $(PYTHON)
PREFIX ?= $(HOME)/.cache/mlmc-hpc/firedrake
MODFLOW_VERSION := 6.8.1
override MODFLOW := $(HOME)/.cache/mlmc-hpc/modflow-$(MODFLOW_VERSION)

VENV := .venv/.installed
IN_VENV := PATH="$(CURDIR)/.venv/bin:$$PATH"
IN_STACK := . "$(PREFIX)/env.sh" &&

.PHONY: demo test test-long test-slurm test-package modflow test-modflow lint
.PHONY: firedrake-stack firedrake test-firedrake container-image test-container

demo: $(VENV)
	rm -f demo.h5
	$(IN_VENV) mpiexec -n 2 mlmc-hpc run drivers/case1.toml --output demo.h5

test: $(VENV)
	$(IN_VENV) pytest -n 2

test-long: $(VENV)
	$(IN_VENV) pytest -n 2 -m 'long and not firedrake and not modflow'

# As root on Debian: installs SLURM if it is missing, and starts a private one on loopback.
test-slurm: $(VENV)
	tests/slurm/install.sh
	$(IN_VENV) pytest -m slurm --ignore tests/container

# Installs into new environments, one for each of PYTHONS="python3.11 python3.12 python3.13".
test-package:
	tests/package/check.sh $(PYTHONS)

# With micromamba: conda-forge's mf6, unless an earlier call left one that runs.
modflow:
	"$(MODFLOW)/bin/mf6" --version 2>/dev/null || { rm -rf "$(MODFLOW)" && \
		"$${MAMBA_EXE:-micromamba}" create --quiet --yes --prefix "$(MODFLOW)" \
			--override-channels --channel conda-forge modflow6=$(MODFLOW_VERSION); }

test-modflow: $(VENV) modflow
	PATH="$(CURDIR)/.venv/bin:$(MODFLOW)/bin:$$PATH" pytest -m modflow

lint: $(VENV)
	$(IN_VENV) ruff check .
	$(IN_VENV) ruff format --check .
	$(IN_VENV) mypy

firedrake-stack:
	containers/install-firedrake.sh "$(PREFIX)"

firedrake: firedrake-stack
	$(IN_STACK) pip install --quiet --editable .

test-firedrake: firedrake
	PATH="$$PATH:/usr/sbin:/sbin" command -v ip >/dev/null || tests/apt-install.sh iproute2
	$(IN_STACK) pip install --quiet --editable '.[test]'
	$(IN_STACK) pytest -n 2 -m firedrake

# As root on Debian, with micromamba: makes a user, who builds the image and runs jobs in it.
container-image:
	tests/container/build.sh

test-container: $(VENV) container-image
	tests/slurm/install.sh
	$(IN_VENV) pytest -m slurm tests/container

$(VENV): pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "mlmc_hpc needs Python 3.11 or later: try 'make PYTHON=python3.12 ...'"; exit 1; }
	$(PYTHON) -m venv .venv
	.venv/bin/pip install --quiet --editable '.[mpich,test,lint]'
	touch $@
