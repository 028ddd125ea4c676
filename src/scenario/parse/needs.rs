//! What a scenario needs of one host, which is known before it runs.

use super::file::Scenario;
use super::host_step::{Allow, HostAction, HostExpect, HostStep, Load};
use super::pattern::Pattern;
use super::step::Step;
use crate::config::{HostId, Topology};

#[derive(Debug, Clone, Default)]
pub struct Needs {
    /// Some step is for this host, so its boot is waited for.
    pub guest: bool,

    /// Some step needs multipath devices.
    pub multipath: bool,
    pub expects_log: bool,
    pub expects_reboot: bool,
    pub allows_reboot: bool,
    pub allowed: Vec<Pattern>,
}

impl Scenario {
    pub fn needs(&self, host: HostId, topology: &Topology) -> Needs {
        let mut needs = Needs::default();
        if self.is_open {
            (needs.guest, needs.multipath) = (true, true);
            (needs.expects_log, needs.expects_reboot) = (true, true);
        }
        // Whether the scenario is skipped must not depend on how soon a guest happens to answer.
        needs.guest |= host == HostId(0) && !self.requirements.is_empty();
        let guests = self.guests(topology).unwrap_or_else(|_| topology.hosts().collect());
        let is_this = |named: HostId| guests[named.0] == host;
        for step in self.all_lines().map(|line| &line.step) {
            let is_for_host = step.host(topology).ok().flatten().is_some_and(is_this);
            needs.guest |= is_for_host;
            match step {
                Step::Host(HostStep { host: named, action: HostAction::Allow(allow) }) => {
                    let is_named =
                        named.as_ref().is_none_or(|name| topology.host(name).is_ok_and(is_this));
                    match allow {
                        Allow::Log { pattern } => {
                            needs.allowed.extend(is_named.then(|| pattern.clone()))
                        }
                        Allow::Reboot => needs.allows_reboot |= is_named,
                    }
                }
                Step::Host(HostStep { action, .. }) if is_for_host => needs.add(action),
                _ => {}
            }
        }
        needs
    }
}

impl Needs {
    fn add(&mut self, action: &HostAction) {
        match action {
            HostAction::Guest(guest) => {
                let words = ["alua-", "/dev/alua", "/dev/mapper/mpath"];
                self.multipath |= words.iter().any(|word| guest.command.contains(word));
            }
            HostAction::Load(Load::Start { target, .. }) => self.multipath |= target.file.is_none(),
            HostAction::Expect(HostExpect::Paths { .. } | HostExpect::Maps { .. })
            | HostAction::MultipathConf(_)
            | HostAction::Maps(_)
            | HostAction::RestartMultipathd { .. } => self.multipath = true,
            HostAction::Expect(HostExpect::Log { .. } | HostExpect::No(_)) => {
                self.expects_log = true
            }
            HostAction::Expect(HostExpect::Reboot { .. }) => self.expects_reboot = true,
            HostAction::Load(Load::Check(_) | Load::Stop(_) | Load::ExpectError { .. })
            | HostAction::Allow(_)
            | HostAction::Disks(_)
            | HostAction::IscsiLogin(_)
            | HostAction::IscsiLogout(_)
            | HostAction::Put(_)
            | HostAction::Get(_)
            | HostAction::Reboot { .. }
            | HostAction::Migrate { .. }
            | HostAction::Timeouts { .. } => {}
        }
    }
}
