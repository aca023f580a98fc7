# Sourced by the scripts beside it: installs what is missing, and enters the checkout's virtual environment.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

OLDEST_PYTHON=$(sed -n 's/^requires-python = ">=\([0-9.]*\)".*/\1/p' pyproject.toml)
TORCH=$(sed -n 's/^ *"\(torch[<>=][^"]*\)",.*/\1/p' pyproject.toml)
TORCH_CPU_INDEX=https://download.pytorch.org/whl/cpu

fail() {
    echo "$*" >&2
    exit 1
}

# need COMMAND:DEBIAN_PACKAGE ...
need() {
    local pair missing=()
    for pair in "$@"; do
        command -v "${pair%%:*}" >/dev/null || missing+=("${pair##*:}")
    done
    [ ${#missing[@]} -gt 0 ] || return 0
    command -v apt-get >/dev/null || fail "Install these with your package manager, then run this again: ${missing[*]}"
    local as_root=(env DEBIAN_FRONTEND=noninteractive)
    [ "$(id -u)" -eq 0 ] || as_root=(sudo "${as_root[@]}")
    echo "Installing ${missing[*]} with apt-get"
    "${as_root[@]}" apt-get update -qq
    "${as_root[@]}" apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
}

# version_of PYTHON prints 3.11, or nothing if it does not run.
version_of() {
    "$1" -c 'import sys; print("%d.%d" % sys.version_info[:2])' 2>/dev/null || true
}

new_enough() {
    [ "${1%.*}" = 3 ] && [ "${1#*.}" -ge "${OLDEST_PYTHON#*.}" ]
}

make_venv() {
    local python names=(python3 python3.13 python3.12 python3.11 python3.10 python)
    [ -z "${PYTHON:-}" ] || names=("$PYTHON")
    for python in "${names[@]}"; do
        if new_enough "$(version_of "$python")"; then
            "$python" -m venv .venv || fail "$python could not make .venv. On Debian and Ubuntu, install python3-venv."
            return
        fi
    done
    fail "sb3-dwc needs Python $OLDEST_PYTHON or later, and ${names[0]} is not one. Name one: PYTHON=/path/to/python $0"
}

enter_venv() {
    [ -e .venv/bin/python ] || [ -L .venv/bin/python ] || make_venv
    local version remedy="Delete or rename .venv, then run this again."
    version=$(version_of .venv/bin/python)
    [ -n "$version" ] || fail "The Python that made .venv no longer runs. $remedy"
    new_enough "$version" || fail ".venv has Python $version, and sb3-dwc needs $OLDEST_PYTHON or later. $remedy"
    [ -z "${PYTHON:-}" ] || [ "$(version_of "$PYTHON")" = "$version" ] ||
        fail ".venv has Python $version, which PYTHON=$PYTHON is not. $remedy"
    # Not through `activate`, which holds the path that the checkout had when .venv was made.
    export VIRTUAL_ENV="$PWD/.venv" PATH="$PWD/.venv/bin:$PATH"
    python -m pip --version >/dev/null 2>&1 || python -m ensurepip ||
        fail ".venv has no pip. On Debian and Ubuntu, install python3-venv. $remedy"
}

# CI compiles each module once, at its first import: most are never imported, and the tests start many Pythons.
[ -z "${CI:-}" ] || unset PYTHONDONTWRITEBYTECODE

pip_install() {
    # Only CI is held to exact versions, since a pin has no wheel for some systems.
    python -m pip install ${CI:+--constraint constraints.txt --no-compile} "$@"
}

# On Linux, PyPI's torch is the CUDA build, which a DWC does not need.
install_cpu_torch() {
    [ "$(uname -s)" = Linux ] || return 0
    echo "Looking for torch in .venv and among pip's local wheels"
    pip_install --no-deps --no-index "$TORCH" 2>/dev/null && return
    echo "Fetching torch's CPU build from $TORCH_CPU_INDEX"
    pip_install --no-deps --index-url "$TORCH_CPU_INDEX" --retries 1 --timeout 15 "$TORCH" && return
    echo "That failed, so torch will come from pip's usual index. On PyPI it is the CUDA build: about 3 GB to" \
        "download and 6 GB on disk. To avoid that, press Ctrl-C and install a CPU build into .venv first." >&2
    # The pip that comes with Python 3.10 searches for minutes among the CUDA build's dependencies.
    pip_install --upgrade pip
}

# install PIP_TARGET
install() {
    install_cpu_torch
    echo "Installing sb3-dwc and its dependencies into .venv"
    pip_install --editable "$1"
}

enter_venv
