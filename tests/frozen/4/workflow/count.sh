#!/bin/sh
echo "$RESTAGE_JOB_NAME" >> "$RESTAGE_WORKFLOW_DIR/ran"
wc -l < in/"$1" > p/x
