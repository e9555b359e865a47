#!/usr/bin/env bash
# Installs Debian's SLURM, unless it is there.
set -euo pipefail
if (($(id -u) != 0)); then
  echo "The SLURM tests start daemons of their own, and must run as root." >&2
  exit 1
fi
PATH=$PATH:/usr/sbin
for program in slurmctld slurmd sbatch munged; do
  if ! command -v "$program" >/dev/null; then
    apt-get -qq update || true
    DEBIAN_FRONTEND=noninteractive apt-get -qq install -y --no-install-recommends \
      slurmctld slurmd slurm-client munge
    break
  fi
done
