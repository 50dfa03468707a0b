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
    timeout-minutes: 60
    # The guest and the image are built from Debian's packages. The tests also mount filesystems
    # and make loop devices, whose nodes appear only in the host's /dev.
    container:
      image: debian:bookworm
      options: --privileged --init --volume /dev:/dev
    steps:
      - name: Install Git and Python
        run: |
          apt-get -qq update
          apt-get -qq -y --no-install-recommends install ca-certificates git python3 python3-venv
      - uses: actions/checkout@v4
      - name: Lint and test
        run: |
          git config --global --add safe.directory "$GITHUB_WORKSPACE"
          .ci/run
