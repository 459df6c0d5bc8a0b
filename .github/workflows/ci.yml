name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-latest
    # Debian 12 has R, every R package of the references, and Chromium.
    container: python:3.11-bookworm
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - run: git config --global --add safe.directory "$GITHUB_WORKSPACE"
      # The real experiments and format samples belong to others and are not in the repository.
      # So the tests that need them are left out; the vignettes download their data.
      - run: bash .ci/run
        env:
          PYTEST_ADDOPTS: -m "not real_data"
