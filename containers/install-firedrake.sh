#!/usr/bin/env bash
# Installs PETSc (BoomerAMG, GAMG, MUMPS, CHOLMOD, PT-Scotch, parallel HDF5), Firedrake and
# mlmc_hpc's dependencies on Debian 12 or 13, from apt and pip alone.
#
#     install-firedrake.sh PREFIX      afterwards:  . PREFIX/env.sh
#
# Each finished stage leaves a stamp, so a second call continues where the first one stopped.
set -euo pipefail

FIREDRAKE_VERSION=2026.10.0
PETSC_VERSION=3.26.0 # the petsc4py that this Firedrake requires
DEBIAN_PACKAGES=(
  bison build-essential ca-certificates cmake flex gfortran pkg-config python3-dev python3-venv
  libhdf5-openmpi-dev libhwloc-dev libmumps-dev libopenblas-dev libopenmpi-dev libptscotch-dev
  libscalapack-openmpi-dev libsuitesparse-dev openmpi-bin zlib1g-dev
)

die() {
  printf 'install-firedrake: %s\n' "$@" >&2
  exit 1
}

require_debian_packages() {
  command -v dpkg-query >/dev/null ||
    die "this script needs Debian 12 or 13." \
      "Elsewhere, install Firedrake by its own instructions and run 'pip install .' in its environment."
  local package missing=()
  for package in "${DEBIAN_PACKAGES[@]}"; do
    [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] ||
      missing+=("$package")
  done
  ((${#missing[@]})) || return 0
  (($(id -u) == 0)) ||
    die "Debian packages are missing, and only root can install them. Run this, then try again:" \
      "sudo apt-get install --no-install-recommends ${missing[*]}"
  apt-get -qq update || echo "Some package lists could not be refreshed; trying the ones at hand."
  DEBIAN_FRONTEND=noninteractive apt-get -qq install -y --no-install-recommends "${missing[@]}"
}

# Runs a function once per version of the stack, with its output in a log.
stage() {
  local name=$1
  local stamp=$prefix/stamps/$name-$FIREDRAKE_VERSION log=$prefix/logs/$name.log
  [[ -e $stamp ]] && return
  echo "install-firedrake: $name (log: $log)"
  # Bash ignores `set -e` inside a tested command, so the status is read afterwards.
  set +e
  (set -e && "$name") >"$log" 2>&1
  local status=$?
  set -e
  if ((status)); then
    tail -n 30 "$log" >&2
    die "stage '$name' failed. Fix the cause above and run this again; finished stages are kept."
  fi
  touch "$stamp"
}

python_environment() {
  "${PYTHON:-python3}" -m venv "$prefix/venv"
  PATH=/usr/bin:$PATH "$prefix/venv/bin/pip" install --upgrade pip setuptools wheel cython pybind11 pkgconfig \
    numpy mpi4py petsctools rtree firedrake-rtree libsupermesh
}

write_environment() {
  cat >"$prefix/env.sh" <<ENV
# Firedrake compiles as it runs, and must find Debian's MPI before any other.
[ "\$(command -v mpicc)" = /usr/bin/mpicc ] || PATH=/usr/bin:\$PATH
. '$prefix/venv/bin/activate'
export PETSC_DIR='$prefix/petsc-$PETSC_VERSION' PETSC_ARCH=opt
export OMP_NUM_THREADS="\${OMP_NUM_THREADS:-1}"
ENV
}

# PETSc cannot be built against Debian 12's hypre, so both releases compile Debian 13's source.
# A private apt state fetches it without root and without touching the system's sources.
fetch_hypre() {
  local state=$prefix/apt archive
  mkdir -p "$state/lists/partial" "$state/none"
  # shellcheck disable=SC2016 # apt expands this, not the shell
  archive=$(apt-get indextargets --no-release-info --format '$(REPO_URI) $(RELEASE)' |
    awk '$2 ~ /^(bookworm|trixie|stable|oldstable)$/ && !found++ { print $1 }')
  echo "deb-src [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $archive trixie main" \
    >"$state/sources.list"
  cat >"$state/apt.conf" <<CONF
Dir::Etc::SourceList "$state/sources.list";
Dir::Etc::SourceParts "$state/none";
Dir::State::Lists "$state/lists";
Dir::Cache::pkgcache "";
Dir::Cache::srcpkgcache "";
CONF
  apt-get -c "$state/apt.conf" update && apt-get -c "$state/apt.conf" source --tar-only hypre
}

petsc() {
  cd "$prefix"
  local options=(
    --with-debugging=0 --with-fortran-bindings=0 --with-x=0 --with-c2html=0 --with-zlib=1
    {C,CXX,F}OPTFLAGS=-O2
    # PETSc takes these two macros from a hypre newer than Debian's.
    {CPP,CXXPP}FLAGS="-DHYPRE_INT_MIN=INT_MIN -DHYPRE_INT_MAX=INT_MAX"
  )
  use() { options+=("--with-$1-lib=$2" ${3:+"--with-$1-include=$3"}); }
  use hdf5 "$(pkg-config --libs-only-L hdf5-openmpi | xargs) -lhdf5_hl -lhdf5" /usr/include/hdf5/openmpi
  use mumps "-ldmumps -lmumps_common -lpord" /usr/include
  use ptscotch "-lptesmumps -lptscotch -lptscotcherr -lscotch" /usr/include/scotch
  use scalapack -lscalapack-openmpi
  use suitesparse "-lspqr -lumfpack -lklu -lcholmod -lamd" /usr/include/suitesparse
  if fetch_hypre; then
    options+=("--download-hypre=$(find "$prefix" -maxdepth 1 -name 'hypre_*.orig.tar.*' -print -quit)")
  else
    echo "hypre's source is out of reach: building without BoomerAMG, so GAMG will be the AMG."
  fi

  pip download --no-deps --no-build-isolation --no-binary petsc "petsc==$PETSC_VERSION"
  rm -rf "$PETSC_DIR"
  tar -xf "petsc-$PETSC_VERSION.tar.gz"
  cd "$PETSC_DIR"
  ./configure "${options[@]}"
  make MAKE_NP="$(nproc)" all
}

# Without isolation, so that extensions link to this environment's mpi4py and PETSc.
compile() {
  CC=mpicc CXX=mpicxx CFLAGS="-O1 -g0" pip install --no-build-isolation --no-cache-dir --no-deps "$@"
}

bindings() {
  # A wheel of h5py would bring a second HDF5 into the process that PETSc's already lives in.
  HDF5_MPI=ON HDF5_PKGCONFIG_NAME=hdf5-openmpi compile --no-binary h5py h5py &
  local h5py_build=$!
  compile "petsc4py==$PETSC_VERSION"
  wait "$h5py_build"
}

firedrake() {
  compile "firedrake==$FIREDRAKE_VERSION"
  CC=mpicc CXX=mpicxx pip install "firedrake==$FIREDRAKE_VERSION" # its dependencies
  python -c 'import firedrake'
}

# Not a stage: the project's requirements change more often than the stack does.
project_dependencies() {
  python - "$project/pyproject.toml" >"$prefix/requirements.txt" <<'PYTHON'
import sys, tomllib
with open(sys.argv[1], "rb") as file:
    project = tomllib.load(file)["project"]
print(*project["dependencies"], *project["optional-dependencies"]["test"], sep="\n")
PYTHON
  pip install --quiet --requirement "$prefix/requirements.txt"
}

main() {
  (($# == 1)) || die "usage: install-firedrake.sh PREFIX"
  project=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
  [[ $1 != *[[:space:]]* ]] || die "PETSc cannot be built under a path with blanks: choose another PREFIX."
  require_debian_packages
  mkdir -p "$1"/{stamps,logs} || die "cannot write to $1: choose another PREFIX."
  prefix=$(cd "$1" && pwd)

  stage python_environment
  write_environment
  # shellcheck source=/dev/null
  . "$prefix/env.sh"
  export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 # configure runs MPI programs
  stage petsc
  stage bindings
  stage firedrake
  project_dependencies
  echo "install-firedrake: ready. Use it with:  . $prefix/env.sh"
}

main "$@"
