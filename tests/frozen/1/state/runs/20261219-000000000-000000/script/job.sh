#!/bin/sh
#STAGEIN -retry 1 -size 3M -t 10
#STAGEIN source -> scratch/input mirror=http://mirror.example/input
#STAGEIN echo $GREETING > scratch/greeting
cp state/runs/*/environment.json .
#STAGEOUT scratch/result -> results/
