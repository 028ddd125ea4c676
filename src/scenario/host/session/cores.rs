//! The cores that crashed processes have left in a guest.

use std::io::{self, Read};
use std::time::Duration;

use flate2::read::GzDecoder;

use super::guest::{BRIEFLY, Session};
use crate::failure::Failure;
use crate::record::Core;
use crate::scenario::host::shell::installed;
use crate::scenario::host::steps::transfer;
use crate::scenario::host::watch::crash::Kind;
use crate::text::shell_word;
use crate::wait::{Cancel, time_limit};

/// For a core that is still being written.
const DUMP_LIMIT: Duration = Duration::from_secs(30);
const MAX_CORES: usize = 4;
/// Compressed.
const MAX_BYTES: u64 = 256 << 20;

impl Session<'_> {
    /// Even if `allow log` has excused that.
    pub fn has_daemon_crashed(&self) -> bool {
        self.monitor.seen().log.reports().any(|report| matches!(report.kind, Kind::Daemon(_)))
    }

    /// Takes them out of the guest.
    pub fn cores(&self, cancel: Cancel) -> Vec<Core> {
        // A guest whose root file system waits for the array runs no command.
        let limit = time_limit(if self.has_daemon_crashed() { DUMP_LIMIT } else { BRIEFLY });
        let listing = &|| cancel().and_then(|()| limit());
        let listed = self.monitor.shell.run(&installed("cores", &["list"]), listing);
        let paths =
            listed.ok().filter(|it| it.succeeded()).map(|it| it.output()).unwrap_or_default();
        let host = &self.machine.host;
        let take = |path| {
            let lost = |error: &_| {
                self.remark(format!("{host} has a core that the report lacks: {error}"))
            };
            self.take_core(path, cancel).inspect_err(lost).ok()
        };
        paths.lines().take(MAX_CORES).filter_map(take).collect()
    }

    fn take_core(&self, path: &str, cancel: Cancel) -> Result<Core, Failure> {
        let shell = &self.monitor.shell;
        let traced = shell.run(&installed("cores", &["backtrace", path]), cancel)?;
        shell.require("compress a core", &format!("gzip -1 {}", shell_word(path)), cancel)?;
        let (packed, mut gzip) = (format!("{path}.gz"), Vec::new());
        transfer::download(shell, &packed, MAX_BYTES, &mut gzip, cancel)?;
        shell.run(&format!("rm {}", shell_word(&packed)), cancel)?;
        // A damaged one would keep the report from being written.
        io::copy(&mut GzDecoder::new(&gzip[..]).take(Core::MAX_BYTES), &mut io::sink())
            .map_err(Failure::machinery)?;
        let name = path.rsplit('/').next().unwrap_or_default().trim_end_matches(".core").to_owned();
        Ok(Core { name, gzip, backtrace: traced.succeeded().then(|| traced.output()) })
    }
}
