# shellcheck shell=sh
# Finds a Rust toolchain. Sourced by setup, host-cargo and kernel-cargo.

target=s390x-unknown-none-softfloat
gnu_ld=s390x-linux-gnu-ld

# What rustup is asked for when the user's own toolchain will not do.
rust_version=1.96.0

# Where setup unpacks packages that it cannot install without removing others,
# and where kernel-cargo keeps the core that it has compiled.
unpacked=${XDG_CACHE_HOME:-${HOME:-}/.cache}/vs2mp

cargo_bin=${CARGO_HOME:-${HOME:-}/.cargo}/bin

have() {
    command -v "$1" >/dev/null 2>&1
}

# Whether the toolchain on PATH knows the target, which is newer than all else that the
# project needs of Rust. It also sets $sysroot, the toolchain's folder, for the tests below.
rust_is_recent() {
    have cargo || return 1
    # Without the variable, rustup might first download a whole toolchain.
    answer=$(RUSTUP_AUTO_INSTALL=0 rustc --print sysroot --print target-list 2>/dev/null) || return 1
    sysroot=$(echo "$answer" | sed -n 1p)
    echo "$answer" | grep -qx "$target"
}

# Whether core comes ready compiled for the target. From rustup it does not.
rust_has_target() {
    ls "$sysroot/lib/rustlib/$target"/lib/libcore-* >/dev/null 2>&1
}

rust_has_source() {
    [ -d "$sysroot/lib/rustlib/src/rust/library/core" ]
}

# rustup's toolchains have their own linker. Debian's has none, or a link that leads nowhere.
rust_has_lld() {
    set -- "$sysroot"/lib/rustlib/*/bin/rust-lld
    [ -x "$1" ]
}

rust_builds_kernel() {
    rust_is_recent || return 1
    rust_has_source || rust_has_target || return 1
    rust_has_lld || have "$gnu_ld"
}

# Prints rustup's name for the toolchain, and fails if it is not from rustup.
rustup_name() {
    [ "$(basename "$(dirname "$sysroot")")" = toolchains ] && basename "$sysroot"
}

# Prints the arguments that make rustup provide a toolchain that builds the kernel.
rustup_arguments() {
    if use_rust rust_is_recent && name=$(rustup_name); then
        echo "component add rust-src --toolchain $name"
    else
        echo "toolchain install $rust_version --profile minimal --component rust-src --no-self-update"
    fi
}

use_folder() {
    # Cargo looks for clippy and rustfmt in its home first, unless PATH places that.
    export PATH="$1:$PATH:$cargo_bin"
    if [ "$1" = "$unpacked/usr/bin" ]; then
        libraries=$unpacked/usr/lib/$(gcc -print-multiarch):$unpacked/usr/lib
        export LD_LIBRARY_PATH="$libraries${LD_LIBRARY_PATH:+:$LD_LIBRARY_PATH}"
    fi
}

# Puts on PATH the first toolchain that passes the test $1. The user's own comes first.
use_rust() {
    is_good=$1
    "$is_good" && return
    tried=:$(dirname "$(command -v rustc)"):
    IFS=:
    # shellcheck disable=SC2086 # PATH is a list of folders
    set -- "$cargo_bin" "${RUSTUP_HOME:-${HOME:-}/.rustup}/toolchains/$rust_version"-*/bin $PATH "$unpacked/usr/bin"
    unset IFS
    for folder in "$@"; do
        case $tried in *":$folder:"*) continue ;; esac
        tried=$tried$folder:
        if [ -x "$folder/rustc" ] && (use_folder "$folder" && "$is_good"); then
            use_folder "$folder"
            # Once more, since the trial's $sysroot went with its subshell.
            "$is_good"
            return
        fi
    done
    return 1
}

require_rust() {
    use_rust "$1" && return
    {
        echo "No Rust toolchain here can build for $target. That takes Rust 1.95 or later, with its source."
        if have rustup; then
            echo "To get it, run:"
        else
            echo "To get it, run 'make setup' in a checkout of vs2mp. Or install rustup from https://rustup.rs, and run:"
        fi
        echo "    rustup $(rustup_arguments)"
    } >&2
    exit 1
}
