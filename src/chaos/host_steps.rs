//! Building the steps for one host of a layout.

use super::layout::Layout;
use crate::config::{HostId, LunId};
use crate::scenario::{Claim, GuestCommand, HostAction, HostExpect, HostStep, Step};
use crate::units::Span;

impl Layout {
    pub(super) fn on_host(&self, host: HostId, action: HostAction) -> Step {
        let has_several = self.topology.hosts().len() > 1;
        let host = has_several.then(|| self.topology.host_name(host).to_owned());
        Step::Host(HostStep { host, action })
    }

    pub(super) fn guest(&self, host: HostId, command: &str, within: Option<Span>) -> Step {
        let guest = GuestCommand { command: command.to_owned(), within, ..GuestCommand::default() };
        self.on_host(host, HostAction::Guest(guest))
    }

    pub(super) fn expect_paths(
        &self,
        host: HostId,
        lun: LunId,
        claims: Vec<Claim>,
        within: Option<Span>,
    ) -> Step {
        let paths = HostExpect::Paths { lun: unless_zero(lun), within, duration: None, claims };
        self.on_host(host, HostAction::Expect(paths))
    }

    /// A command that a fault may make fail. The host is judged by the state that it ends in.
    pub(super) fn attempt(&self, host: HostId, command: &str) -> Step {
        self.guest(host, &format!("{command} || true"), None)
    }
}

/// The steps for the host take LUN 0 if they name none.
pub fn unless_zero(lun: LunId) -> Option<LunId> {
    (lun != LunId(0)).then_some(lun)
}

/// The shell's words for a path's disk, or with `--map` for the multipath device.
pub fn alua_dev(which: &str, lun: LunId) -> String {
    let lun = unless_zero(lun).map(|lun| format!(" {lun}")).unwrap_or_default();
    format!("alua-dev {which}{lun}")
}

pub fn map_path(lun: LunId) -> String {
    format!("$({})", alua_dev("--map", lun))
}
