//! Which guest each host's steps are for. That is the host's own, unless a guest migrates there.

use super::file::Scenario;
use super::host_step::{HostAction, HostStep};
use super::step::Step;
use crate::config::{HostId, Topology};
use crate::text::FileError;

impl Scenario {
    pub fn migrates(&self) -> bool {
        self.is_open || self.all_lines().any(|line| line.step.migrates())
    }

    /// Whether a step adds a LUN with protection information, which HBAs must carry from the start.
    pub fn adds_protection(&self) -> bool {
        self.all_lines().any(|line| line.step.adds_protection())
    }

    /// For each host, the host on which its guest is started. The target of a `migrate --to` starts
    /// with no guest, and its name then stands for the one that arrives.
    pub fn guests(&self, topology: &Topology) -> Result<Vec<HostId>, FileError> {
        let mut guests = vec![None; topology.hosts().len()];
        for line in self.all_lines() {
            let mistake = |error| self.error(line.number, error);
            let Some(host) = line.step.host(topology).map_err(mistake)? else { continue };
            let guest = *guests[host.0].get_or_insert(host);
            if let Step::Host(HostStep { action: HostAction::Migrate { to: Some(to) }, .. }) =
                &line.step
                && *guests[topology.host(to).map_err(mistake)?.0].get_or_insert(guest) != guest
            {
                let message = format!(
                    "{to} has had another guest by this point; migrate to a host that no earlier step is for"
                );
                return Err(self.error(line.number, message));
            }
        }
        Ok(topology.hosts().zip(guests).map(|(host, guest)| guest.unwrap_or(host)).collect())
    }
}
