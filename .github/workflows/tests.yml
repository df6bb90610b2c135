name: tests

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  tests:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest, windows-latest]
        python: ["3.10", "3.14"] # the oldest, and the newest that the oracles support
    runs-on: ${{ matrix.os }}
    timeout-minutes: 60
    env:
      PYTHONUTF8: "1" # the tests write their own text files in the default encoding
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      # These are the steps of `make test`, which needs a POSIX shell and paths.
      - run: python -m pip install --editable ".[test]"
      - run: python -m hashing compile
      - run: python -m pytest -q --numprocesses auto --maxprocesses 4
        env:
          HASHING_IS_COMPILED: "1"

  oldest-dependencies:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - uses: actions/setup-python@v5
        with:
          python-version: "3.10"
      - run: .ci/oldest-versions > constraints.txt
      # A later click warns of the old typer's calls, and warnings fail the tests.
      - run: python -m pip install --constraint constraints.txt --editable ".[test]" "click==8.2.*"
      - run: python -m hashing compile
      - run: python -m pytest -q --numprocesses auto --maxprocesses 4

  # The package installs on this Python, but faiss and other oracles of the tests do not yet.
  newest-python:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest, windows-latest]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - uses: actions/setup-python@v5
        with:
          python-version: "3.15"
      - run: python -m pip install --editable . pytest
      - run: python -m hashing compile
      - run: python -m hashing demo
      - run: python -m pytest -q tests/runtime/test_kernel_code.py tests/index/test_folders.py
