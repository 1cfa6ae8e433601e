#!/bin/sh
# Start a scheduler and workers with mutual TLS, train on them, and stop them.
# The arguments are those of `dtrace-learn fit`. README.md lists the environment variables.
set -eu

if [ $# -eq 0 ]; then
    echo "usage: $0 DATA --output MODEL [other flags of dtrace-learn fit]" >&2
    exit 2
fi
workers=${DTRACE_WORKERS:-2}
host=${DTRACE_HOST:-127.0.0.1}
run=${DTRACE_RUN_DIR:-dtrace-cluster}
cores=$(getconf _NPROCESSORS_ONLN)
threads=${DTRACE_THREADS:-$((cores > workers ? cores / workers : 1))}
keys=$run/certificates

[ -e "$keys/ca.pem" ] || "$(dirname -- "$0")/certificates.sh" "$keys"
rm -f -- "$run/scheduler.json"

export DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=True
# Dask's status pages have no authentication, so serve none.
export DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES='[]' DASK_DISTRIBUTED__WORKER__HTTP__ROUTES='[]'

started=
stop() {
    # Last first: the fit saves its checkpoint while the cluster is still there.
    for process in $started; do
        kill "$process" 2>/dev/null || true
        wait "$process" 2>/dev/null || true
    done
}
trap stop EXIT
trap 'exit 130' INT
trap 'exit 143' TERM

dask scheduler --protocol tls --host "$host" --port "${DTRACE_PORT:-0}" \
    --no-dashboard --dashboard-address 127.0.0.1:0 --scheduler-file "$run/scheduler.json" \
    --tls-ca-file "$keys/ca.pem" --tls-cert "$keys/scheduler.pem" --tls-key "$keys/scheduler.key" \
    >"$run/scheduler.log" 2>&1 &
started=$!

until [ -s "$run/scheduler.json" ]; do
    if ! kill -0 "$started" 2>/dev/null; then
        echo "$0: the scheduler did not start: $(tail -n 1 "$run/scheduler.log")" >&2
        exit 1
    fi
    sleep 0.2
done

dask worker --protocol tls --host "$host" --nworkers "$workers" --nthreads "$threads" \
    --no-dashboard --dashboard-address 127.0.0.1:0 --scheduler-file "$run/scheduler.json" \
    --tls-ca-file "$keys/ca.pem" --tls-cert "$keys/worker.pem" --tls-key "$keys/worker.key" \
    --death-timeout 60 >"$run/workers.log" 2>&1 &
started="$! $started"

dtrace-learn fit "$@" --scheduler-file "$run/scheduler.json" \
    --tls-ca-file "$keys/ca.pem" --tls-cert "$keys/client.pem" --tls-key "$keys/client.key" &
started="$! $started"
wait $!
