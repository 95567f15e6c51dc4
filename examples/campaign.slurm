#!/bin/bash
# Submit from the checkout, after `make install`:  sbatch examples/campaign.slurm
# A job that runs out of time loses only the points in progress. Submit it again to resume.
#SBATCH --job-name=flowsense
#SBATCH --ntasks=32
#SBATCH --mem-per-cpu=2G
#SBATCH --time=00:30:00
set -euo pipefail

# The wheel's own mpiexec reads Slurm's list of nodes. With a site's dolfinx, use its srun.
.venv/bin/mpiexec -n "$SLURM_NTASKS" .venv/bin/flowsense campaign examples/wide_sweep.toml --out results/wide
