# Sourced from the project's folder: makes an environment with all extras and development packages, and activates it.
# Its versions are those of tools/constraints.txt, or with DSHDB_NEWEST set, the newest.
venv=.venv-dev
pins=(--constraint tools/constraints.txt)
if [ -n "${DSHDB_NEWEST-}" ]; then
    venv=.venv-newest
    pins=(--upgrade --upgrade-strategy eager)
    rm -f $venv/installed.txt
fi
if ! cat pyproject.toml tools/constraints.txt | cmp -s - $venv/installed.txt; then
    python3 -m venv $venv
    $venv/bin/python -m pip install --quiet --upgrade "pip>=25.1"
    $venv/bin/python -m pip install --quiet --no-compile "${pins[@]}" --editable ".[all]" --group dev
    cat pyproject.toml tools/constraints.txt >$venv/installed.txt
fi
export PATH="$PWD/$venv/bin:$PATH"
# Without bytecode, each of the tests' child processes would compile the sources of numba or Dask anew.
unset PYTHONDONTWRITEBYTECODE
