# Sourced from the project's folder: makes .venv-dev, with all extras and development packages, and activates it.
if ! cmp -s pyproject.toml .venv-dev/installed.toml; then
    python3 -m venv .venv-dev
    .venv-dev/bin/python -m pip install --quiet --upgrade "pip>=25.1"
    .venv-dev/bin/python -m pip install --quiet --no-compile --editable ".[all]" --group dev
    cp pyproject.toml .venv-dev/installed.toml
fi
export PATH="$PWD/.venv-dev/bin:$PATH"
# Without bytecode, each of the tests' child processes would compile the sources of numba or Dask anew.
unset PYTHONDONTWRITEBYTECODE
