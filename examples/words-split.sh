#!/bin/sh
# Lists the words that have more than $1 letters.
cat in/* | tr -cs '[:alpha:]' '\n' | grep -E "^.{$1}." >pipe/words
