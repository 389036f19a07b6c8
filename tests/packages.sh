# shellcheck shell=bash
# Installs Debian packages for the project's scripts, and says what it installs.

as_root() {
    if [[ $(id -u) -eq 0 ]]; then "$@"; else sudo "$@"; fi
}

refresh_package_lists() {
    as_root apt-get update -qq >&2
}

install_packages() {
    if ! command -v apt-get >/dev/null; then
        echo "No apt-get here, so these must already be installed: $*" >&2
        return
    fi
    local package missing=()
    for package in "$@"; do
        [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || missing+=("$package")
    done
    [[ ${#missing[@]} -gt 0 ]] || return 0
    echo "Installing with apt-get: ${missing[*]}" >&2
    refresh_package_lists
    as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}" >&2
}

install_postgres() {
    command -v initdb >/dev/null || compgen -G '/usr/lib/postgresql/*/bin/initdb' >/dev/null || install_packages postgresql
}

install_mariadb() {
    command -v mariadb-install-db >/dev/null || install_packages mariadb-server
}

# Debian puts it in /usr/sbin.
install_nats() {
    PATH=$PATH:/usr/sbin
    command -v nats-server >/dev/null || install_packages nats-server
}

install_pgbouncer() {
    PATH=$PATH:/usr/sbin
    command -v pgbouncer >/dev/null || install_packages pgbouncer
}

# Debian has it in the server's package, which is only unpacked, so that no service starts.
install_promtool() {
    local folder=${SHARDWRIGHT_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/shardwright}/promtool package=prometheus
    PATH=$PATH:$folder/usr/bin
    ! command -v promtool >/dev/null || return 0
    refresh_package_lists
    if apt-cache show promtool 2>/dev/null | grep -q '^Package:'; then package=promtool; fi
    echo "Unpacking into $folder: $package" >&2
    mkdir -p "$folder"
    (cd "$folder" && apt-get download -qq "$package" && dpkg-deb --extract ./*.deb . && rm ./*.deb) >&2
}
