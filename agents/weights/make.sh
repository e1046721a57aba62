#!/usr/bin/env bash
# Train a shipped agent. From the repository's root:
#   bash agents/weights/make.sh stationary CSN-Cache-v0
#   bash agents/weights/make.sh dynamic CSN-Cache-Dynamic-v0
set -euo pipefail
name=$1 env=$2 runs=runs/$1

# Demonstrations of `priced`: the scenario's defaults, then other storage and noise.
csn-gym record --env "$env" --episodes 600 --out "$runs/demos-0.npz"
n=0
for setting in cache_fraction=0.05 cache_fraction=0.5 noise_dbm=-112; do
    csn-gym record --env "$env" --episodes 150 --set "$setting" \
        --extend "$runs/demos-$n.npz" --out "$runs/demos-$((n + 1)).npz"
    n=$((n + 1))
done

# Clone them; let the clone drive while the expert labels (DAgger); clone again; then fine-tune by PPO.
clone() { csn-gym train --env "$env" --demos "$runs/$1" --steps 0 --validation-episodes 40 --out "$runs/$2"; }
clone "demos-$n.npz" cloned
csn-gym record --env "$env" --episodes 300 --driver "$runs/cloned" \
    --extend "$runs/demos-$n.npz" --out "$runs/dagger.npz"
clone dagger.npz dagger
cp -r "$runs/dagger" "$runs/tuned"
csn-gym train --resume --steps 100000 --checkpoint-every 20000 --out "$runs/tuned"
cp "$runs/tuned/weights.npz" "agents/weights/$name.npz"
