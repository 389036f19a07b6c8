# shellcheck shell=bash
# Runs a script's stages, and prints how long each one took.

stage_times=()

# Usage: stage NAME COMMAND...
stage() {
    local start=$SECONDS
    echo "== $1" >&2
    "${@:2}"
    stage_times+=("$(printf '%5d s  %s' $((SECONDS - start)) "$1")")
    echo "== $1 took $((SECONDS - start)) s" >&2
}

print_stage_times() {
    printf '%s\n' "${stage_times[@]}" "$(printf '%5d s  in all' "$SECONDS")" >&2
}

# Gives the tests a temporary folder that is removed when the script ends, and the number of threads that suits them.
use_scratch_folder() {
    local parent=${TMPDIR:-/tmp}
    # The tests kill processes and never the machine, so memory serves as well as a disk, and is much faster.
    if [[ -z ${TMPDIR:-} && $(df --output=avail -k /dev/shm 2>/dev/null | tail -n 1) -gt 4000000 ]]; then
        parent=/dev/shm
    fi
    scratch=$(mktemp -d "$parent/sw.XXXX")
    trap 'rm -rf "$scratch"' EXIT
    # As root, the tests run the database servers as `nobody`.
    chmod 711 "$scratch"
    export TMPDIR=$scratch
    # A test spends about half of its time waiting for timers and for other processes.
    export RUST_TEST_THREADS=${RUST_TEST_THREADS:-$((2 * $(nproc)))}
}

# Sets SHARDWRIGHT_BINARY, unless it is set, to a build that is optimised and still has every assertion and overflow
# check. Cargo keeps that build beside the plain one, but gives both the same path, so it is copied.
use_optimised_program() {
    local target=${CARGO_TARGET_DIR:-target} own=profile.dev.package.shardwright
    if [[ -z ${SHARDWRIGHT_BINARY:-} ]]; then
        # Incremental compilation and debug information would make this build much longer.
        stage "optimised program" cargo build --locked --config "$own.opt-level = 1" --config "$own.incremental = false" \
            --config "$own.debug = false" --config "$own.codegen-units = $((2 * $(nproc)))"
        mkdir -p "$target/tested"
        cp --remove-destination "$target/debug/shardwright" "$target/tested"
        SHARDWRIGHT_BINARY=$(realpath "$target/tested/shardwright")
    fi
    export SHARDWRIGHT_BINARY
}
