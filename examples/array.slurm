#!/bin/bash
# One transfer each way for each index. From this folder: sbatch-staged array.slurm
#SBATCH --job-name=shout --time=5 --array=1-3
#STAGEIN data/$SLURM_ARRAY_TASK_ID.txt -> scratch/shout/
task=scratch/shout/$SLURM_ARRAY_TASK_ID
tr '[:lower:]' '[:upper:]' <"$task.txt" >"$task.out"
#STAGEOUT scratch/shout/$SLURM_ARRAY_TASK_ID.out -> results/$SLURM_ARRAY_JOB_ID/
