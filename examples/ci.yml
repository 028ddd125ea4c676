# A GitHub Actions workflow for a project that builds multipath-tools: it lays the build over the
# built-in guest, runs the project's scenarios on it, and keeps the report.
# Set the variable VHOST_ALUA_GIT to the URL of vhost-alua's repository.
name: failover
on: [push, pull_request]

jobs:
  failover:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - uses: actions/cache@v4
        with:
          path: ~/.cache/vhost-alua
          key: vhost-alua-guest-1
      - name: Install vhost-alua
        run: |
          sudo apt-get update
          sudo apt-get install -y mmdebstrap debian-archive-keyring
          cargo install --locked --git "${{ vars.VHOST_ALUA_GIT }}" vhost-alua
      - name: Build the software under test
        run: make install DESTDIR="$PWD/overlay"
      - name: Run the scenarios
        run: vhost-alua run --vm --overlay overlay --report report tests/*.scenario
      - uses: actions/upload-artifact@v4
        if: always()
        with:
          name: failover-report
          path: report
