#!/bin/bash
#SBATCH --job-name=symplectic
#SBATCH --ntasks=4
#SBATCH --gpus-per-task=1
#SBATCH --cpus-per-task=4
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@180
#
# Eight replicas of aluminium, with one driver on each GPU. Without --gpus-per-task, the drivers run
# on CPUs. Three minutes before its time is up, the job stops the run and submits itself again.
set -euo pipefail

# Several jobs may share a node, so each takes a free port and a folder of its own for sockets.
host=$(hostname)
port=$(python -c "import socket; print(socket.create_server(('$host', 0)).getsockname()[1])")
sockets=$(mktemp -d /tmp/ipi.XXXXXX)
trap 'kill $(jobs -p) 2> /dev/null || true; rm -r "$sockets"' EXIT

# i-PI looks for a file named EXIT, and then writes RESTART and stops.
rm -f EXIT
out_of_time=false
trap 'out_of_time=true; touch EXIT' USR1

[ -e start.extxyz ] ||
    python -c 'from ase.build import bulk; bulk("Al", a=4.02, cubic=True).repeat(3).write("start.extxyz")'

# A job that was killed leaves no RESTART of its own, but a checkpoint.
source=input.xml
for saved in run.restart RESTART; do
    if [ -s $saved ] && [[ $source == input.xml || $saved -nt $source ]]; then source=$saved; fi
done
step_of() { grep -s -m 1 -oE '<step> *[0-9]+' "$1" | grep -oE '[0-9]+' || echo 0; }
first_step=$(step_of $source)
sed -E -e "/<address> *potential/! s|<address>.*</address>|<address>$host</address>|" \
    -e "s|<port>.*</port>|<port>$port</port>|" $source > job.xml

# Drivers wait for i-PI and end with it, so the order does not matter. Each task sees only its own
# GPU. A driver that dies leaves its work to the others.
srun --cpus-per-task="$SLURM_CPUS_PER_TASK" --kill-on-bad-exit=0 --wait=0 \
    --output="driver-%j-%t.log" \
    i-pi-driver-symplectic -a "$host" -p "$port" --model al-emt-30fs &
drivers=$!

# The potential is called only for outputs, so one driver beside i-PI serves all replicas.
i-pi-driver-symplectic -u -a potential -S "$sockets/" --calculator emt --template start.extxyz \
    >> potential.log 2>&1 &

OMP_NUM_THREADS=1 i-pi -S "$sockets/" job.xml >> i-pi.log 2>&1 &
ipi=$!

# The shell sees the signal only between commands. Without any driver, i-PI would wait for ever.
while kill -0 $ipi 2> /dev/null; do
    kill -0 $drivers 2> /dev/null || touch EXIT
    sleep 1
done
rm -f EXIT
wait $ipi
if $out_of_time; then
    # A job that made no step would only be followed by another like it, without end.
    if [ "$(step_of RESTART)" -le "$first_step" ]; then
        echo "This job made no step, so it is not submitted again; see the logs." >&2
        exit 1
    fi
    sbatch job.sh
fi
kill -0 $drivers 2> /dev/null || wait $drivers  # The job fails if a driver did.
