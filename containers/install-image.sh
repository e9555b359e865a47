#!/usr/bin/env bash
# Fills a Debian image, as root: the Firedrake stack and this package, under /opt/mlmc-hpc.
set -euo pipefail
source=$(cd "$(dirname "$0")/.." && pwd)
export PIP_NO_CACHE_DIR=1

"$source/containers/install-firedrake.sh" /opt/mlmc-hpc
# shellcheck source=/dev/null
. /opt/mlmc-hpc/env.sh
pip install --quiet "$source"

rm -rf "$source/build" /opt/mlmc-hpc/{apt,*.tar.*} "$PETSC_DIR/$PETSC_ARCH"/{obj,externalpackages}
apt-get clean
chmod -R a+rX /opt/mlmc-hpc
