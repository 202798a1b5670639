# Sourced by scripts/demo and scripts/test: makes .venv with the tested versions, and puts it on PATH.
# PYTHON chooses the interpreter (3.11 to 3.13).
cd "$(dirname "${BASH_SOURCE[0]}")/.."

# Modules are compiled when first imported. Most are never, and compiling them all would slow the installation.
unset PYTHONDONTWRITEBYTECODE

wanted=$(cat pyproject.toml constraints.txt | cksum)
if [ "$(cat .venv/installed 2>/dev/null)" != "$wanted $PWD" ]; then
    python=${PYTHON:-python3}
    "$python" -c 'import sys; sys.exit(not (3, 11) <= sys.version_info < (3, 14))' || {
        echo "wedmd_torch needs Python 3.11 to 3.13, but $python is $("$python" -V). Set PYTHON to another." >&2
        exit 1
    }
    echo "Installing into .venv; this takes a few minutes the first time." >&2
    [ -x .venv/bin/python ] || "$python" -m venv .venv
    .venv/bin/python -m pip install --quiet --no-compile --constraint constraints.txt --editable ".[dev]"
    echo "$wanted $PWD" > .venv/installed
fi
export PATH="$PWD/.venv/bin:$PATH"
