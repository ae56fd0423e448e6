#!/bin/bash
# Counts the words in data/. From this folder: sbatch-staged wordcount.slurm
#SBATCH --job-name=wordcount --time=5
#STAGEIN data/ -> scratch/$SLURM_JOB_ID/in/
set -e
work=scratch/$SLURM_JOB_ID
mkdir -p "$work/out"
cat "$work"/in/*.txt | tr -cs '[:alpha:]' '\n' | sort | uniq -c | sort -rn >"$work/out/counts.txt"
echo "$(wc -l <"$work/out/counts.txt") different words"
#STAGEOUT scratch/$SLURM_JOB_ID/out/ -> results/$SLURM_JOB_ID/
