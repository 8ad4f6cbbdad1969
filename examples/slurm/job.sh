#!/bin/bash
#SBATCH --job-name=symplectic
#SBATCH --ntasks=4
#SBATCH --gpus-per-task=1
#SBATCH --cpus-per-task=4
#SBATCH --time=01:00:00
#
# Eight replicas of aluminium, with one driver on each GPU. Submit it again to continue the run.
set -euo pipefail

host=$(hostname)
sockets="/tmp/ipi_${SLURM_JOB_ID}_"

[ -e start.extxyz ] ||
    python -c 'from ase.build import bulk; bulk("Al", a=4.02, cubic=True).repeat(3).write("start.extxyz")'

# The stepper's socket is a TCP port of this node, which changes from job to job.
source=input.xml
[ -e RESTART ] && source=RESTART
sed -E "/<address> *potential/! s|<address>.*</address>|<address>$host</address>|" $source > job.xml

# Drivers wait for i-PI and end with it, so the order does not matter. Each task sees only its own
# GPU. A driver that dies leaves its work to the others.
srun --kill-on-bad-exit=0 --wait=0 --output="driver-%t.log" \
    i-pi-driver-symplectic -a "$host" -p 31415 --model al-emt-30fs --device cuda &

# The potential is called only for outputs, so one driver beside i-PI serves all replicas.
i-pi-driver-symplectic -u -a potential -S "$sockets" --calculator emt --template start.extxyz \
    > potential.log 2>&1 &

OMP_NUM_THREADS=1 i-pi -S "$sockets" job.xml > i-pi.log 2>&1
wait
