#!/bin/sh
# Usage: pgbench.sh DATADIR SECONDS
# Starts PostgreSQL, offers it 200 transactions a second, and prints their 99th
# percentile latency. That counts from when each was due, so a backlog shows.
set -eu
scratch=$(mktemp -d)
trap 'pg_ctl -D "$1" -s stop; rm -r "$scratch"' EXIT
pg_ctl -D "$1" -s -l "$scratch/server.log" -o "-k $scratch -h ''" start
pgbench -h "$scratch" -n -N -c 4 -R 200 -T "$2" -l --log-prefix "$scratch/latency" postgres
cut -d ' ' -f 3 "$scratch"/latency.* | sort -n |
	awk '{ us[NR] = $1 } END { printf "p99 = %.1f ms\n", us[int((99 * NR + 99) / 100)] / 1000 }'
