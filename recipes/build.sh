#!/usr/bin/env bash
# Train the shipped models again with the public commands, into work/recipes. Every step resumes
# where it was stopped. A shipped name keeps its weights, unless they give wrong results.
#
#     recipes/build.sh [NAME ...]
set -euo pipefail
recipes=$(cd "$(dirname "$0")" && pwd)
mkdir -p "$recipes/../work/recipes"
cd "$recipes/../work/recipes"
python "$recipes/structures.py"

al-emt-30fs() {
  emt="al-emt.extxyz --calculator emt --timestep 30fs --substeps 12 --equilibration 0.6ps"
  i-pi-symplectic generate $emt --temperatures 100,300,550,700,850 --volumes 0.94,1,1.06 \
    --length 1.5ps -o al-emt
  # More states in the middle, where the fit of the pressure would otherwise sag.
  i-pi-symplectic generate $emt --temperatures 300,550,700,850 --volumes 0.98,1.01 \
    --length 0.9ps --seed 1 -o al-emt-middle
  # EMT's cut-off is sharp. Wide radial functions cannot follow it, which keeps the drift low.
  i-pi-symplectic train al-emt al-emt-middle -o "$1" --steps 4000 --batch-atoms 100 --cutoff 5.2 \
    --radial 9 --spacing 0.155 --virial-weight 20 --drift-weight 30
}

al-emt-30fs-explicit() {
  i-pi-symplectic learn al-crystal.extxyz --calculator emt --temperatures 100,700 \
    --timestep 30fs --kind explicit -o al-crystal.safetensors
  # A longer fit to the same labels, with less weight on the drift, lowers the error by a fifth.
  i-pi-symplectic train al-crystal.learn/data -o "$1" --kind explicit --steps 4000 \
    --batch-atoms 100 --cutoff 5.4 --radial 10 --spacing 0.11 --drift-weight 0.45 \
    --virial-weight 0.5 --weight-decay 0.02
}

al-emt-20fs() {
  i-pi-symplectic learn al-phases.extxyz --calculator emt --temperatures 200,1100 \
    --timestep 20fs --kind implicit -o "$1"
}

argon-lj-16fs() {
  i-pi-symplectic generate argon.extxyz --calculator lj --timestep 16fs \
    --temperatures 70,100,140 --volumes 0.9,1,1.08 --repeats 1 --substeps 4 \
    --equilibration 8ps --length 4ps -o argon-lj
  i-pi-symplectic train argon-lj -o "$1" --steps 1200 --radial 9 --spacing 0.13 --drift-weight 0
}

water-qtip4pf-2fs() {
  i-pi-symplectic learn water.extxyz --calculator qtip4pf --temperatures 260,400 \
    --timestep 2fs --kind implicit -o "$1"
}

# This one lies in examples/. Like the paper's model, it has no long-range term.
water-uncharged() {
  i-pi-symplectic generate water.extxyz --calculator qtip4pf --timestep 2fs \
    --temperatures 260,300,340,420 --volumes 0.95,1,1.05 --substeps 8 \
    --equilibration 0.5ps --length 1.2ps -o water-qtip4pf
  i-pi-symplectic train water-qtip4pf -o "$1" --steps 8000 --batch-atoms 190 --cutoff 5.4 \
    --radial 12 --weight-decay 0 --corrector gated
}

# The SevenNet trajectories are in recipes/data; recipes/sevennet.sh made them.
al-sevennet-30fs() {
  i-pi-symplectic train "$recipes/data/al-sevennet" -o "$1" --steps 2000 --batch-atoms 140 \
    --radial 9 --spacing 0.13 --drift-weight 0
  # examples/aluminium.py measures this, which takes a longer run than train makes.
  python "$recipes/objection.py" "$1" "its drift is 0.034 ± 0.014 meV/atom/ps at 300 K, above 0.02"
}

gete-sevennet-30fs() {
  i-pi-symplectic train "$recipes"/data/gete-* -o "$1" --steps 12000 --batch-atoms 190 \
    --cutoff 5.8 --radial 11 --spacing 0.125 --width 128 --layers 2 --corrector gradient \
    --weight-decay 0.05 --drift-weight 0
  python "$recipes/objection.py" "$1" "its Δp error is 12.6%, above 10%"
}

for name in ${@:-$(compgen -A function)}; do
  declare -F "$name" > /dev/null || { echo "there is no recipe for $name" >&2; exit 2; }
  "$name" "$name.safetensors"
done
