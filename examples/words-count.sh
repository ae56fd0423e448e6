#!/bin/sh
sort pipe/words | uniq -c | sort -rn >pipe/counts
