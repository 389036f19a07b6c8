# shellcheck shell=bash
# For the benchmarks: builds a release binary, and starts two private PostgreSQL servers `a` and `b` in a temporary
# folder, which becomes the current one. The servers' files are on disk, under TMPDIR, and every sync is on.
# shellcheck source=tests/packages.sh
source tests/packages.sh

install_postgres
cargo build --release --locked
shardwright=$(realpath "${CARGO_TARGET_DIR:-target}/release/shardwright")
PATH=$PATH:$(find /usr/lib/postgresql -maxdepth 2 -name bin 2>/dev/null | sort -V | tail -n 1)

folder=$(mktemp -d)
cd "$folder" || exit
# PostgreSQL will not run as root.
as_owner=()
if [[ $(id -u) -eq 0 ]]; then
    chown nobody .
    as_owner=(setpriv --reuid=nobody --regid=nogroup --clear-groups)
fi

server=""
stop_server() {
    if [[ -n $server ]]; then kill "$server" && wait "$server"; fi || true
    server=""
}
# Further processes to end.
helpers=()
stop() {
    stop_server
    for helper in "${helpers[@]}"; do kill "$helper" || true; done
    for shard in a b; do "${as_owner[@]}" pg_ctl stop -s -D "$shard" -m immediate 2>/dev/null || true; done
    rm -rf "$folder"
}
trap stop EXIT

declare -A urls
for shard in a b; do
    port=$((10000 + RANDOM % 20000))
    "${as_owner[@]}" initdb --no-sync -U bench -A trust --locale=C -E UTF8 "$shard" >/dev/null
    "${as_owner[@]}" pg_ctl start -s -w -D "$shard" -l "$shard.log" \
        -o "-h 127.0.0.1 -p $port -k $folder -c max_prepared_transactions=600 -c max_connections=600"
    urls[$shard]="postgres://bench@127.0.0.1:$port/postgres"
done
sync

# Starts Shardwright anew, with the config on standard input and the two shards.
serve() {
    stop_server
    { echo 'server.listen = "127.0.0.1:0"' && cat; } >shardwright.toml
    printf '[[shards]]\nid = "%s"\nurl = "%s"\n' a "${urls[a]}" b "${urls[b]}" >>shardwright.toml
    rm -f data/address
    "$shardwright" serve 2>server.log &
    server=$!
    for _ in $(seq 300); do
        [[ -f data/address ]] && return
        sleep 0.1
    done
    cat server.log >&2 && exit 1
}

memory() {
    echo "$1: $(awk '/^VmRSS|^VmHWM/ { printf "%s %d MB  ", $1, $2 / 1000 }' "/proc/$server/status")"
}
