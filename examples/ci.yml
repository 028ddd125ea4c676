# A GitHub Actions workflow for a project that builds multipath-tools. Each shard builds the project against
# the built-in guest's release, and runs its share of the bundled scenarios. The last job merges their reports,
# and fails for whatever is not in the baseline.
# Set the variable VHOST_ALUA_GIT to the URL of vhost-alua's repository. For ci/baseline.toml, start from
# its baselines/debian-13.toml, and then merge one run's reports with --update-baseline.
name: failover
on: [push, pull_request]

jobs:
  install:
    runs-on: ubuntu-24.04
    steps:
      - name: Build vhost-alua
        env:
          URL: ${{ vars.VHOST_ALUA_GIT }}
        run: |
          rustup toolchain install stable --profile minimal
          cargo +stable install --locked --root . --git "$URL" vhost-alua
      - uses: actions/upload-artifact@v4
        with:
          name: program
          path: bin

  shard:
    needs: install
    # The debian-archive-keyring of Ubuntu 22.04 is too old for the guest.
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        shard: [1, 2, 3, 4]
    steps:
      - uses: actions/checkout@v4
      - uses: actions/download-artifact@v4
        with:
          name: program
          path: ${{ runner.temp }}
      - name: Install it, and allow the user namespace that the build runs in
        run: |
          sudo install "$RUNNER_TEMP/vhost-alua" /usr/local/bin
          sudo apt-get update
          sudo apt-get install -y mmdebstrap debian-archive-keyring
          sudo sysctl kernel.apparmor_restrict_unprivileged_userns=0
      - name: Build the project, and run the scenarios
        # The verdict is the last job's. It fails too for a shard that leaves no report.
        continue-on-error: true
        run: |
          vhost-alua run --all --shard ${{ matrix.shard }}/4 --jobs 2 --baseline ci/baseline.toml --report report \
            --build 'make install' \
            --build-package libaio-dev --build-package libdevmapper-dev --build-package libjson-c-dev \
            --build-package libmount-dev --build-package libudev-dev --build-package liburcu-dev
      - uses: actions/upload-artifact@v4
        if: always()
        with:
          name: shard-${{ matrix.shard }}
          path: report

  gate:
    needs: shard
    if: ${{ !cancelled() }}
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v4
      - uses: actions/download-artifact@v4
        with:
          path: artifacts
      - name: Merge the shards
        run: |
          sudo install artifacts/program/vhost-alua /usr/local/bin
          vhost-alua merge artifacts/shard-* --baseline ci/baseline.toml --report report
      - uses: actions/upload-artifact@v4
        if: always()
        with:
          name: failover-report
          path: report
