# shellcheck shell=bash disable=SC2034
# Finds a Rust compiler for WebAssembly.

# shellcheck source=tests/packages.sh
source "$(dirname "${BASH_SOURCE[0]}")/../packages.sh"

# For machines where rustup cannot add a wasm target: Debian's compiler with the standard
# library's source, unpacked into the cache so that it does not shadow the installed Rust.
use_debian_compiler() {
    local root=${SHARDWRIGHT_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/shardwright}/debian-rust library
    if [[ ! -f $root/llvm-version ]]; then
        echo "Unpacking Debian's rustc-web and rust-web-src into $root, to build for WebAssembly" >&2
        refresh_package_lists
        library=$(apt-cache depends libstd-rust-web-dev | grep -om1 'libstd-rust-web-[0-9.]\+')
        rm -rf "$root" && mkdir -p "$root"
        (
            cd "$root" || exit
            apt-get download -qq rustc-web rust-web-src libstd-rust-web-dev "$library" >&2
            for package in ./*.deb; do dpkg -x "$package" . && rm "$package"; done
        )
        apt-cache depends "$library" | grep -om1 'libllvm[0-9]\+' | tr -dc 0-9 >"$root/llvm-version.new"
        mv "$root/llvm-version.new" "$root/llvm-version"
    fi
    local llvm
    llvm=$(<"$root/llvm-version")
    install_packages "libllvm$llvm" "lld-$llvm"
    compiler=(
        RUSTC="$root/usr/bin/rustc" RUSTC_BOOTSTRAP=1
        LD_LIBRARY_PATH="$root/usr/lib/$(gcc -dumpmachine):$root/usr/lib"
        CARGO_TARGET_WASM32_UNKNOWN_UNKNOWN_LINKER="wasm-ld-$llvm"
        CARGO_BUILD_TARGET=wasm32-unknown-unknown "CARGO_UNSTABLE_BUILD_STD=std,panic_abort"
    )
}

# Usage: find_wasm_compiler TARGET
# Sets the array `compiler` to the environment variables that cargo needs. The fallback builds for wasm32-unknown-unknown.
find_wasm_compiler() {
    compiler=()
    if [[ ! -d $(rustc --print target-libdir --target "$1") ]] && ! timeout 120 rustup target add "$1" >/dev/null 2>&1; then
        use_debian_compiler
    fi
}
