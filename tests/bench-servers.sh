# shellcheck shell=bash
# For the benchmarks: builds a release binary, and starts private PostgreSQL servers `a`, `b` and those in `more_servers` in a temporary
# folder, which becomes the current one. The servers' files are on disk, under TMPDIR, and every sync is on.
# shellcheck source=tests/packages.sh
source tests/packages.sh

install_postgres
[[ -n ${SHARDWRIGHT_BINARY:-} ]] || cargo build --release --locked
shardwright=$(realpath "${SHARDWRIGHT_BINARY:-${CARGO_TARGET_DIR:-target}/release/shardwright}")
# shellcheck disable=SC2034 # For the scripts that read this one.
tools=$PWD/tests/tools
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
    for helper in "${helpers[@]}"; do kill "$helper" 2>/dev/null || true; done
    for shard in "${!urls[@]}"; do "${as_owner[@]}" pg_ctl stop -s -D "$shard" -m immediate 2>/dev/null || true; done
    rm -rf "$folder"
}
trap stop EXIT

declare -A urls
for shard in a b ${more_servers:-}; do
    port=$((10000 + RANDOM % 20000))
    "${as_owner[@]}" initdb --no-sync -U bench -A trust --locale=C -E UTF8 "$shard" >/dev/null
    "${as_owner[@]}" pg_ctl start -s -w -D "$shard" -l "$shard.log" \
        -o "-h 127.0.0.1 -p $port -k $folder -c max_prepared_transactions=600 -c max_connections=600"
    urls[$shard]="postgres://bench@127.0.0.1:$port/postgres"
done
sync

mariadb_urls=()
# In a folder of this name.
start_mariadb() {
    local port=$((10000 + RANDOM % 20000)) place=(--no-defaults --datadir="$folder/$1")
    install_mariadb
    "${as_owner[@]}" mariadb-install-db "${place[@]}" --skip-test-db >/dev/null
    printf '%s;\n' 'CREATE DATABASE bench' "CREATE USER bench@'127.0.0.1'" "GRANT ALL ON *.* TO bench@'127.0.0.1'" >"$1.sql"
    PATH=$PATH:/usr/sbin "${as_owner[@]}" mariadbd "${place[@]}" --bind-address=127.0.0.1 --port="$port" \
        --socket="$folder/$1.socket" --init-file="$folder/$1.sql" --skip-name-resolve 2>"$1.log" &
    helpers+=($!)
    for _ in $(seq 300); do grep -q 'ready for connections' "$1.log" || sleep 0.1; done
    mariadb_urls+=("mysql://bench@127.0.0.1:$port/bench")
}

shard_urls=("${urls[a]}" "${urls[b]}")
# Starts Shardwright anew, with the config on standard input, and the shards in `shard_urls` as `a`, `b` and so on.
serve() {
    local ids=({a..z}) index
    stop_server
    { echo 'server.listen = "127.0.0.1:0"' && cat; } >shardwright.toml
    for index in "${!shard_urls[@]}"; do
        printf '[[shards]]\nid = "%s"\nurl = "%s"\n' "${ids[index]}" "${shard_urls[index]}" >>shardwright.toml
    done
    rm -f data/address
    "$shardwright" serve 2>server.log &
    server=$!
    wait_for_server .
}

# In this folder.
wait_for_server() {
    for _ in $(seq 300); do
        [[ -f $1/data/address ]] && return
        sleep 0.1
    done
    cat "$1/server.log" >&2 && exit 1
}

# Usage: api_in FOLDER ROUTE [CURL_FLAG]...
api_in() {
    curl --silent --show-error --fail --max-time 600 --noproxy '*' -H "Authorization: Bearer $(<"$1/data/admin-token")" \
        "http://$(<"$1/data/address")$2" "${@:3}"
}
api() {
    api_in . "$@"
}

memory() {
    echo "$1: $(awk '/^VmRSS|^VmHWM/ { printf "%s %d MB  ", $1, $2 / 1000 }' "/proc/$server/status")"
}
