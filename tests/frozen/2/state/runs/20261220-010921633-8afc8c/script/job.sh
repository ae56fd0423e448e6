#!/bin/sh
export WORK=scratch/$1
#STAGEIN project/ -> $WORK/
#STAGEIN echo $WORK > note
echo $((1 + $(cat $WORK/state))) > $WORK/state; rm $WORK/mesh
#STAGEOUT $WORK/ -> project/ when=always
#STAGEOUT cp $WORK/state final
test -e ready
