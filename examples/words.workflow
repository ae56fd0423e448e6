# Three pipelines that share one input. Try: restage workflow run words.workflow
volume texts data/

for n in 3 5 7
    job split$n words-split.sh $n
    job count$n words-count.sh
    parent split$n child count$n

    volume words$n scratch 10 MB
    mount texts split$n in
    mount words$n split$n pipe
    mount words$n count$n pipe
    extract words$n counts results/longer-than-$n.txt
end
