#!/usr/bin/env bash
# Builds as much of .venv as this machine allows, and says what is missing. Every step can be run again.
set -euo pipefail
cd "$(dirname "$0")/.."
prefix="$PWD/.venv"
python="$prefix/bin/python"
log="$prefix/setup.log"
notes=()

step() { echo "env: $*" >&2; }
fail() { echo "env: error: $*" >&2; exit 1; }
logged() { "$@" >>"$log" 2>&1; }
stop() { tail -n 20 "$log" >&2; fail "$* The whole log is .venv/setup.log."; }
first_program() { for name in "$@"; do command -v "$name" && return; done; true; }
from_conda() { logged "$conda" install --yes --prefix "$prefix" --override-channels --channel conda-forge "$@"; }
from_pip() { PATH="$prefix/bin:$PATH" logged "$python" -m pip install --disable-pip-version-check "$@"; }

make_conda_environment() {
    # With this history file the folder is an environment, so one command both starts and resumes.
    mkdir -p "$prefix/conda-meta" && touch "$prefix/conda-meta/history"
    step "installing Python and IPOPT from conda-forge with ${conda##*/}"
    # Python too must come from there, or cyipopt cannot load IPOPT's libraries.
    local core=(python=3.12 pip ipopt pkg-config)
    from_conda "${core[@]}" coin-or-bonmin && return
    from_conda "${core[@]}" || stop "${conda##*/} failed. To do without it: rm -rf .venv && make env CONDA=none."
    notes+=("conda-forge gave no Bonmin for this machine.")
}

make_plain_environment() {
    step "making a plain virtual environment"
    notes+=("IPOPT, cyipopt and Bonmin need micromamba, mamba or conda. With one of them: rm -rf .venv && make env")
    "$python" -m pip --version >/dev/null 2>&1 && return
    for name in python3 python3.12 python3.13 python3.14 python3.11 python; do
        if "$name" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            logged "$name" -m venv "$prefix" || stop "$name cannot make a venv. On Debian, install python3-venv."
            return
        fi
    done
    fail "found neither Python 3.11 or later nor micromamba, mamba or conda. Install one of them."
}

# Pyomo reaches cyipopt through a library that its wheel ships only as source.
build_cyipopt() {
    local compiler source suffix=so
    compiler=$(first_program "${CXX:-c++}" g++ clang++)
    if [[ -z $compiler ]]; then
        notes+=("cyipopt needs a C++ compiler. With one installed: rm .venv/.ready && make env")
        return
    fi
    step "compiling cyipopt and PyNumero's library"
    [[ $(uname) == Darwin ]] && suffix=dylib
    source=$("$python" -c 'import pyomo; print(pyomo.__path__[0])')/contrib/pynumero/src/AmplInterface.cpp
    local library="$prefix/lib/libpynumero_ASL.$suffix"
    from_pip --editable '.[cyipopt]' &&
        logged "$compiler" -O2 -shared -fPIC "$source" -I"$prefix/include/asl" -L"$prefix/lib" -lasl \
            -Wl,-rpath,"$prefix/lib" -o "$library.part" &&
        mv "$library.part" "$library" ||
        notes+=("cyipopt did not compile. See .venv/setup.log.")
}

case ${CONDA:-} in
    none) conda= ;;
    # Some CI images set CONDA to the folder of their installation.
    "" | */ | /*) [[ -f ${CONDA:-} ]] && conda=$CONDA ||
        conda=$(first_program micromamba mamba conda "${MAMBA_EXE:-}" "${CONDA_EXE:-}") ;;
    *) conda=$(command -v "$CONDA") || fail "CONDA=$CONDA is not a program on PATH." ;;
esac
mkdir -p "$prefix" && : >"$log"
if [[ -n $conda && ! -f $prefix/pyvenv.cfg ]]; then
    make_conda_environment
elif [[ ! -x $prefix/bin/ipopt ]]; then
    make_plain_environment
fi

step "installing odr-pyomo and its libraries"
from_pip --editable '.[dev]' || stop "pip failed."
from_pip --editable '.[pounce]' || notes+=("POUNCE has no wheel for this machine. See .venv/setup.log.")
if [[ -x $prefix/bin/ipopt ]]; then
    build_cyipopt
fi

"$prefix/bin/odr-pyomo" solvers >&2
for note in ${notes[@]+"${notes[@]}"}; do
    step "missing: $note"
done
step "ready: .venv/bin/odr-pyomo and .venv/bin/python work without activation"
