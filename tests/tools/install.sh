# shellcheck shell=bash
# Installs the tools that the tests need, and those that build and lint plugins, outside the checkout.

# shellcheck source=tests/tools/rust-wasm.sh
source "$(dirname "${BASH_SOURCE[0]}")/rust-wasm.sh"

# Installs all the tools. Exports as WASM_COMPILER, one on each line, the environment variables that a Rust plugin's build needs.
install_plugin_tools() {
    install_packages clang lld wasi-libc libclang-rt-dev-wasm32
    find_wasm_compiler wasm32-wasip2
    WASM_COMPILER=$(printf '%s\n' "${compiler[@]}")
    export WASM_COMPILER
    install_tools python js
}

# Usage: install_tools LANGUAGE...
# Puts the tools first on PATH, and exports their folder as SHARDWRIGHT_TOOLS.
install_tools() {
    local lists language
    lists=$(dirname "${BASH_SOURCE[0]}")
    export SHARDWRIGHT_TOOLS=${SHARDWRIGHT_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/shardwright}/tools
    mkdir -p "$SHARDWRIGHT_TOOLS" || return
    SHARDWRIGHT_TOOLS=$(cd "$SHARDWRIGHT_TOOLS" && pwd)
    (
        # Several checkouts can share one cache.
        if command -v flock >/dev/null; then flock 9; fi
        for language in "$@"; do "install_${language}_tools" "$lists" "$SHARDWRIGHT_TOOLS/$language" || exit; done
    ) 9>"$SHARDWRIGHT_TOOLS/lock" >&2 || return
    export PATH=$SHARDWRIGHT_TOOLS/python/bin:$SHARDWRIGHT_TOOLS/js/node_modules/.bin:$PATH
}

# In both installers the stamp is written last, so that an interrupted install is done again.
install_python_tools() {
    local lists=$1 target=$2 stamp
    python3 -c 'import ensurepip, venv' 2>/dev/null || install_packages python3-venv || return
    stamp=$(python3 --version && cat "$lists/requirements.txt") || return
    [[ $stamp != "$(cat "$target/stamp" 2>/dev/null)" ]] || return 0
    echo "Installing with pip into $target: $(xargs <"$lists/requirements.txt")"
    python3 -m venv --clear "$target" &&
        "$target/bin/pip" install --quiet --disable-pip-version-check -r "$lists/requirements.txt" &&
        echo "$stamp" >"$target/stamp"
}

install_js_tools() {
    local lists=$1 target=$2 stamp
    command -v node >/dev/null || install_packages nodejs || return
    command -v npm >/dev/null || install_packages npm || return
    if [[ $(node -p 'parseInt(process.versions.node)') -lt 20 ]]; then
        echo "The JavaScript tools need Node 20.19 or later, and this is $(node --version)."
        return 1
    fi
    stamp=$(cat "$lists/package.json" "$lists/package-lock.json" | cksum)
    [[ $stamp != "$(cat "$target/stamp" 2>/dev/null)" ]] || return 0
    echo "Installing with npm into $target: jco, eslint, typescript and playwright-core"
    rm -rf "$target" && mkdir "$target" &&
        cp "$lists/package.json" "$lists/package-lock.json" "$target" &&
        (cd "$target" && npm ci --no-audit --no-fund --loglevel=error) &&
        echo "$stamp" >"$target/stamp"
}
