#!/bin/sh
# Called by command.toml with a title and a path. Another member wrote the title, so keep it in quotes.
set -eu
printf '%s\t%s\n' "$1" "$2" >> arrived.tsv
cat >> arrived.jsonl
