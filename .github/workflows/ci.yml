name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  ci:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        # The oldest supported version, and the newest stable one.
        python: ["3.11", "3.x"]
    steps:
      - uses: actions/checkout@v7
      - uses: actions/setup-python@v7
        with:
          python-version: ${{ matrix.python }}
          check-latest: true
      - run: .ci/run
        env:
          # Where PyTorch's CPU builds are listed. Without it, the tests that need PyTorch skip.
          PIP_FIND_LINKS: ${{ vars.TORCH_CPU_LINKS }}
