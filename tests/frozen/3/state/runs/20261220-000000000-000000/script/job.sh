#!/bin/sh
#SBATCH --array=1-3
echo $SLURM_ARRAY_TASK_ID >> ran
test $SLURM_ARRAY_TASK_ID != 2 -o -e mended
#STAGEOUT ran -> out
