#!/usr/bin/env bash
# Make the SevenNet-0 trajectories in recipes/data. It needs `pip install sevenn`, and takes about
# an hour and a half on one core. Finished trajectories are kept.
set -euo pipefail
recipes=$(cd "$(dirname "$0")" && pwd)
mkdir -p "$recipes/../work/recipes"
cd "$recipes/../work/recipes"
python "$recipes/structures.py"

generate() {
  i-pi-symplectic generate "$1.extxyz" --calculator sevennet --timestep 30fs --repeats 1 \
    -o "$recipes/data/$1" "${@:2}"
}
generate al-sevennet --temperatures 200,350,600 --volumes 0.97,1,1.03 --strain 0.01 \
  --substeps 7 --equilibration 0.35ps --length 0.6ps
generate gete-liquid --temperatures 800,1300 --volumes 0.95,1.04 \
  --substeps 5 --equilibration 1.2ps --length 1.2ps
generate gete-crystal --temperatures 400,750 --volumes 0.97,1.04 \
  --substeps 5 --equilibration 0.5ps --length 0.75ps
python "$recipes/structures.py"  # The quenches start from the liquid.
generate gete-quenched --temperatures 400,550 --volumes 1 --strain 0.005 \
  --substeps 5 --equilibration 1.8ps --length 0.9ps

# Few force calls go furthest on independent states. Any rough model of GeTe can find them; they are
# its own, and come out differently with another model or on another machine.
if [ ! -d "$recipes/data/gete-glass-states" ] || [ -e gete-glass-states.extxyz ]; then
  [ -e gete-glass-states.extxyz ] || python "$recipes/gete_states.py" gete-sevennet-30fs
  for state in solid:550 liquid:1050 undercooled:700 glass:440; do
    generate "gete-${state%:*}-states" --temperatures "${state#*:}" --volumes 1 --strain 0 \
      --substeps 4 --equilibration 0fs --length 30fs
  done
fi
