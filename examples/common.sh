# shellcheck shell=bash
# What the examples' `run` scripts share. On exit it stops every process in `started`, and removes its temporary folder.

fail() {
    echo "$*" >&2
    exit 1
}

command -v shardwright >/dev/null ||
    fail "shardwright is not on the PATH. Install it from the repository's root with: cargo install --locked --path ."
for tool in curl python3; do
    command -v "$tool" >/dev/null || fail "$tool is not on the PATH, and this example needs it."
done

example=$(cd "$(dirname "$0")" && pwd)
plugins=()
started=()
wrong=0
work=$(mktemp -d)

stop_all() {
    local pid deadline=$((SECONDS + 10))
    for pid in ${started[@]+"${started[@]}"}; do
        kill "$pid" 2>/dev/null || continue
        while kill -0 "$pid" 2>/dev/null; do
            ((SECONDS < deadline)) || kill -KILL "$pid" 2>/dev/null || true
            sleep 0.1
        done
    done
    started=()
}

clean_up() {
    local status=$?
    stop_all
    if ((status != 0)); then
        tail -n 20 "$work"/*.log >&2 2>/dev/null || true
    fi
    rm -rf "$work"
}
trap clean_up EXIT
trap 'exit 130' INT
trap 'exit 143' TERM

# Usage: await WHAT PID SECONDS TEST...
await() {
    local deadline=$((SECONDS + $3))
    until "${@:4}"; do
        kill -0 "$2" 2>/dev/null || fail "Gave up on $1: the process has ended."
        ((SECONDS < deadline)) || fail "Gave up on $1 after $3 seconds."
        sleep 0.2
    done
}

# Usage: pick PYTHON-EXPRESSION, of the JSON on standard input as `it`. Python is needed here anyway, and jq is not.
pick() {
    python3 -c "import json, sys; it = json.load(sys.stdin); print($1)"
}

request() {
    curl --silent --show-error --noproxy '*' --max-time 60 "$@"
}

# Usage: api PATH CURL-ARGUMENT...
api() {
    request "http://$(<data/address)$1" -H "Authorization: Bearer $(<data/admin-token)" "${@:2}"
}

# Usage: transact OPERATION..., each as JSON. The reply is left in reply.json.
transact() {
    local IFS=, status
    status=$(api /v1/transactions -H 'Content-Type: application/json' -d "{\"operations\": [$*]}" \
        -o reply.json -w '%{http_code}')
    [[ $status == 200 ]] || fail "A transaction got HTTP $status: $(<reply.json)"
}

# Usage: rows QUERY
rows() {
    shardwright --json sql "$1" | pick "'; '.join(' '.join(map(str, row)) for row in sorted(it['rows']))"
}

# Usage: expect LABEL FOUND WANTED
expect() {
    printf '  %-8s %s\n' "$1" "$2"
    if [[ $2 != "$3" ]]; then
        printf '  %-8s expected: %s\n' WRONG "$3"
        wrong=1
    fi
}

# Usage: finish SUCCESS-MESSAGE FAILURE-MESSAGE
finish() {
    echo
    ((wrong == 0)) || fail "$2"
    echo "$1"
}

# Usage: set_up PLUGIN...
# Builds these folders of the example, and moves to the temporary folder, with the example's config and schema.
set_up() {
    local plugin
    plugins=("$@")
    mkdir "$work/plugins"
    for plugin in "${plugins[@]}"; do
        echo "Building $plugin"
        cp -RL "$example/$plugin" "$work/$plugin"
        shardwright plugin build "$work/$plugin" --out "$work/plugins" >"$work/build.out" 2>&1 || {
            cat "$work/build.out" >&2
            fail "Cannot build $plugin. $example/README.md lists the tools that must be on the PATH."
        }
    done
    cp "$example/shardwright.toml" "$example/schema.sql" "$work"
    cd "$work" || exit
    # With this set, the server would not write data/admin-token.
    unset SHARDWRIGHT_ADMIN_TOKEN
}

plugins_loaded() {
    local plugin
    api /admin/plugins --fail -o plugins.json || return
    for plugin in "${plugins[@]}"; do
        case $(pick "*(p['state'] for p in it['plugins'] if p['name'] == '$plugin')" <plugins.json) in
        active) ;;
        failed) fail "The server cannot load $plugin." ;;
        *) return 1 ;;
        esac
    done
}

# Starts the server and applies the schema. Its process id is left in `server`.
start_server() {
    rm -f data/address
    shardwright serve >>server.log 2>&1 &
    server=$!
    started+=("$server")
    await "the server" "$server" 300 test -s data/address
    await "the server's compiling of the plugins" "$server" 300 plugins_loaded
    shardwright schema apply --timeout 1m schema.sql >/dev/null
}

caught_up() {
    api /admin/subscriptions --fail -o subscriptions.json || return
    if [[ $(pick "any(s['dead_letters'] for s in it['subscriptions'])" <subscriptions.json) == True ]]; then
        fail "A handler failed:"$'\n'"$(shardwright events dead list)"
    fi
    [[ $(pick "all(s['state'] == 'active' and s['backlog'] == 0 for s in it['subscriptions'])" <subscriptions.json) == True ]]
}
