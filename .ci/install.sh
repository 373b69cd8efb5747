# shellcheck shell=bash
# Installing what the checks, the interoperability run and the benchmarks need, on Debian 12. To be sourced.

# The pinned versions are those for Debian's Python, whichever one comes first in PATH.
python=/usr/bin/python3
PATH=$PATH:/usr/sbin

as_root() {
    if ((EUID == 0)); then "$@"; else sudo "$@"; fi
}

# install_packages PACKAGE...
install_packages() {
    local package missing=()
    for package in "$@"; do
        [[ $(dpkg-query --show --showformat='${db:Status-Status}' "$package" 2>/dev/null) == installed ]] ||
            missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    echo "Installing ${missing[*]}"
    as_root apt-get update -qq
    as_root env DEBIAN_FRONTEND=noninteractive \
        apt-get install -qq --no-install-recommends -o DPkg::Lock::Timeout=120 "${missing[@]}" >/dev/null
}

# install_environment REQUIREMENTS FOLDER
#
# The stamp is written last, so an interrupted installation starts again. It holds the path
# because an environment stops working when it is moved.
install_environment() {
    local requirements=$1 environment=$2 stamp
    stamp=$(echo "$environment" && "$python" --version && cat "$requirements")
    [[ -f $environment/stamp && $(<"$environment/stamp") == "$stamp" ]] && return 0
    echo "Installing $environment"
    "$python" -m venv --clear "$environment"
    "$environment/bin/pip" install --quiet --no-deps --use-pep517 --requirement "$requirements"
    echo "$stamp" >"$environment/stamp"
}

# install_modules SOURCE FOLDER: the npm packages that SOURCE's package-lock.json names.
install_modules() {
    local source=$1 folder=$2
    command -v npm >/dev/null || install_packages nodejs npm
    cmp -s "$source/package-lock.json" "$folder/stamp" && return 0
    echo "Installing $folder"
    mkdir -p "$folder"
    cp "$source"/package{,-lock}.json "$folder"
    npm ci --prefix "$folder" --ignore-scripts --silent
    cp "$source/package-lock.json" "$folder/stamp"
}
