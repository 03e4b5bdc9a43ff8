name: test

on: [push, pull_request]

jobs:
  test:
    runs-on: ubuntu-latest
    container: firedrakeproject/firedrake-vanilla-default:2026.10.0
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
      - run: bash .ci/run

  # Shows early what the next Firedrake changes. It may fail.
  development:
    runs-on: ubuntu-latest
    container: firedrakeproject/firedrake-vanilla-default:dev-main
    timeout-minutes: 90
    continue-on-error: true
    steps:
      - uses: actions/checkout@v4
      - run: make test test-all
