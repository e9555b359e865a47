name: checks

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  wheels:
    name: make ${{ matrix.target }} on Python ${{ matrix.python }}
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        python: ["3.11", "3.12", "3.13"]
        target: [test, test-package]
        include:
          - { python: "3.11", target: lint }
          - { python: "3.11", target: test-long }
          - { python: "3.11", target: test-modflow }
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
          cache: pip
      - if: matrix.target == 'test-modflow'
        uses: mamba-org/setup-micromamba@v2
        with:
          init-shell: none
      - name: Allow the user namespace in which a test fills a small disk
        if: matrix.target == 'test-long'
        run: sudo sysctl -w kernel.apparmor_restrict_unprivileged_userns=0
      - run: make ${{ matrix.target }}

  firedrake:
    name: make test-firedrake
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - uses: mamba-org/setup-micromamba@v2
        with:
          init-shell: none
      - uses: actions/cache@v4
        with:
          path: ~/.cache/mlmc-hpc/firedrake
          key: firedrake-conda-${{ hashFiles('containers/install-firedrake.sh') }}
      - name: Allow the user namespace in which a test makes two hosts
        run: sudo sysctl -w kernel.apparmor_restrict_unprivileged_userns=0
      - run: make test-firedrake

  # These targets install Debian's packages, as root. Apptainer needs namespaces and mounts.
  debian:
    name: make ${{ matrix.target }} on Debian 12
    runs-on: ubuntu-24.04
    container:
      image: debian:12
      options: --init --shm-size 2g ${{ matrix.options }}
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        include:
          - { target: test-slurm, options: "" }
          - { target: test-container, options: --privileged }
    steps:
      - run: apt-get update && apt-get install -y --no-install-recommends ca-certificates git make procps python3-venv
      - uses: actions/checkout@v4
      - if: matrix.target == 'test-container'
        uses: mamba-org/setup-micromamba@v2
        with:
          init-shell: none
      - name: Allow an ordinary user's namespaces
        if: matrix.target == 'test-container'
        run: sysctl -w kernel.apparmor_restrict_unprivileged_userns=0
      - run: make ${{ matrix.target }}
