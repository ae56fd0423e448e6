#!/bin/bash
# Damages a staged file as a failing disk would, and has it patched from its source. On a cluster,
# `restage check` does this from cron while the job waits. From this folder: restage run repair.sh
#STAGEIN mkdir -p scratch/archive && seq 3000000 > scratch/archive/numbers
#STAGEIN scratch/archive/numbers -> scratch/repair/numbers
set -e
file=scratch/repair/numbers
echo "$file comes from $(lfs-getrecov $file)"

touch -r $file scratch/time
dd if=/dev/zero of=$file bs=4096 seek=1000 count=1 conv=notrunc status=none
touch -r scratch/time $file
cmp $file scratch/archive/numbers || true

restage check --verify $file
cmp $file scratch/archive/numbers
echo "$file is whole again"
