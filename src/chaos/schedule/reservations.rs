//! The moves that change a persistent reservation.

use super::timeline::Schedule;
use crate::chaos::cluster::{Role, ServiceAction};
use crate::config::HostId;

impl Schedule<'_> {
    /// The host tries until `mpathpersist` succeeds, and the array must then be as it was told.
    pub(super) fn reserve(&mut self, host: HostId, action: ServiceAction) -> bool {
        let Some(mut cluster) = self.cluster.clone() else { return false };
        let may_lose_reply = self.clock < self.replies_lost_until;
        if !cluster.apply(host, action) || (may_lose_reply && !action.is_idempotent()) {
            return false;
        }
        let roles = self.layout.hosts().map(|host| (host, cluster.role(host)));
        let changed: Vec<_> = roles.filter(|&(it, role)| role != self.checks.roles[it.0]).collect();
        for &(host, _) in &changed {
            self.steps.extend(self.checks.no_long_pause([host]));
            self.steps.extend(self.checks.stop_workload(host));
            self.checks.roles[host.0] = Role::Idle;
        }
        self.steps.push(self.checks.mpathpersist(host, action));
        self.steps.push(self.checks.has_holder(&cluster));
        // A path that is down keeps a key that its host has given up.
        if self.working_nexuses().len() == self.layout.topology.nexuses().len() {
            self.steps.push(self.checks.has_keys(&cluster));
        }
        self.assign_roles(&changed);
        self.cluster = Some(cluster);
        true
    }
}
