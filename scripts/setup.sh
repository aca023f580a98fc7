# Sourced by the scripts beside it: installs what is missing, and enters the checkout's virtual environment.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

# need COMMAND:DEBIAN_PACKAGE ...
need() {
    local pair missing=()
    for pair in "$@"; do
        command -v "${pair%%:*}" >/dev/null || missing+=("${pair##*:}")
    done
    [ ${#missing[@]} -gt 0 ] || return 0
    if ! command -v apt-get >/dev/null; then
        echo "Install these with your package manager, then run this again: ${missing[*]}" >&2
        exit 1
    fi
    local as_root=(env DEBIAN_FRONTEND=noninteractive)
    [ "$(id -u)" -eq 0 ] || as_root=(sudo "${as_root[@]}")
    echo "Installing ${missing[*]} with apt-get"
    "${as_root[@]}" apt-get update -qq
    "${as_root[@]}" apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
}

# install PIP_TARGET
install() {
    [ -x .venv/bin/pip ] || "${PYTHON:-python3}" -m venv .venv
    source .venv/bin/activate
    echo "Installing sb3-dwc and its dependencies into .venv"
    pip install --quiet --constraint constraints.txt --editable "$1"
}
