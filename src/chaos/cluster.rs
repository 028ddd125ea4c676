//! The persistent reservation of one LUN, as the hosts have been told that it is.

use std::num::NonZeroU64;

use crate::config::HostId;
use crate::control::Key;

/// Write Exclusive, Registrants Only, which fencing agents use.
const TYPE: &str = "--prout-type=5";

/// A service action of PERSISTENT RESERVE OUT.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ServiceAction {
    Register,
    Unregister,
    Reserve,
    Release,
    Preempt { victim: HostId, aborts: bool },
    Clear,
}

impl ServiceAction {
    /// Whether it succeeds again after a try that ran and lost its reply.
    pub fn is_idempotent(self) -> bool {
        !matches!(self, Self::Preempt { .. } | Self::Clear)
    }

    /// The options of `mpathpersist --out`.
    pub fn options(self, host: HostId) -> String {
        let own = key(host);
        match self {
            Self::Register => format!("--register-ignore --param-sark={own}"),
            Self::Unregister => "--register-ignore --param-sark=0".to_owned(),
            Self::Reserve => format!("--reserve --param-rk={own} {TYPE}"),
            Self::Release => format!("--release --param-rk={own} {TYPE}"),
            Self::Preempt { victim, aborts } => {
                let verb = if aborts { "--preempt-abort" } else { "--preempt" };
                format!("{verb} --param-rk={own} --param-sark={} {TYPE}", key(victim))
            }
            Self::Clear => format!("--clear --param-rk={own}"),
        }
    }
}

pub fn key(host: HostId) -> Key {
    Key(NonZeroU64::new(0xa1 + host.0 as u64))
}

/// What a host's workload is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Writes,
    /// It tries to write, and must never succeed.
    Fenced,
    /// It has none. A host that has given up its key may still have it on a path that was down.
    Idle,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Registration {
    Present,
    GivenUp,
    Removed,
}

#[derive(Debug, Clone)]
pub struct Cluster {
    /// By host.
    registrations: Vec<Registration>,
    holder: Option<HostId>,
}

impl Cluster {
    /// Every host is registered, and the first holds the reservation.
    pub fn new(hosts: usize) -> Self {
        Self { registrations: vec![Registration::Present; hosts], holder: Some(HostId(0)) }
    }

    fn is_registered(&self, host: HostId) -> bool {
        self.registrations[host.0] == Registration::Present
    }

    /// Follows SPC-4 5.13. Returns false, and changes nothing, for an action that would conflict or
    /// that a host has no reason for. A release by another than the holder is legal, and does nothing.
    pub fn apply(&mut self, host: HostId, action: ServiceAction) -> bool {
        if self.is_registered(host) == (action == ServiceAction::Register) {
            return false;
        }
        match action {
            ServiceAction::Register => self.registrations[host.0] = Registration::Present,
            ServiceAction::Unregister => {
                self.registrations[host.0] = Registration::GivenUp;
                self.holder.take_if(|holder| *holder == host);
            }
            ServiceAction::Reserve if self.holder.is_some_and(|it| it != host) => return false,
            ServiceAction::Reserve => self.holder = Some(host),
            ServiceAction::Release => _ = self.holder.take_if(|holder| *holder == host),
            ServiceAction::Preempt { victim, .. } => {
                if victim == host || !self.is_registered(victim) {
                    return false;
                }
                self.registrations[victim.0] = Registration::Removed;
                self.holder =
                    self.holder.map(|holder| if holder == victim { host } else { holder });
            }
            ServiceAction::Clear => {
                self.registrations.fill(Registration::Removed);
                self.holder = None;
            }
        }
        true
    }

    pub fn role(&self, host: HostId) -> Role {
        match (self.holder, self.registrations[host.0]) {
            (None, _) | (_, Registration::Present) => Role::Writes,
            (_, Registration::Removed) => Role::Fenced,
            (_, Registration::GivenUp) => Role::Idle,
        }
    }

    /// As `expect keys` takes them.
    pub fn keys(&self) -> Vec<Key> {
        let hosts = (0..self.registrations.len()).map(HostId);
        let keys: Vec<_> = hosts.filter(|&host| self.is_registered(host)).map(key).collect();
        if keys.is_empty() { vec![Key::NONE] } else { keys }
    }

    pub fn holder(&self) -> Key {
        self.holder.map_or(Key::NONE, key)
    }
}

#[cfg(test)]
mod tests {
    use super::ServiceAction::*;
    use super::*;

    const H1: HostId = HostId(0);
    const H2: HostId = HostId(1);

    /// The keys, the holder and the hosts' roles after these actions, each of which must be allowed.
    fn after(actions: &[(HostId, ServiceAction)]) -> String {
        let mut cluster = Cluster::new(2);
        actions.iter().for_each(|&(host, action)| assert!(cluster.apply(host, action)));
        let keys = Vec::from_iter(cluster.keys().iter().map(Key::to_string)).join(" ");
        format!("{keys}; {}; {:?}", cluster.holder(), [H1, H2].map(|host| cluster.role(host)))
    }

    #[test]
    fn a_registrants_only_reservation_follows_spc_4() {
        let preempt = |victim| Preempt { victim, aborts: false };
        assert_eq!(after(&[(H2, Release)]), "0xa1 0xa2; 0xa1; [Writes, Writes]");
        assert_eq!(after(&[(H1, Release), (H2, Reserve)]), "0xa1 0xa2; 0xa2; [Writes, Writes]");
        assert_eq!(after(&[(H1, preempt(H2))]), "0xa1; 0xa1; [Writes, Fenced]");
        assert_eq!(after(&[(H2, preempt(H1))]), "0xa2; 0xa2; [Fenced, Writes]");
        assert_eq!(after(&[(H2, Unregister)]), "0xa1; 0xa1; [Writes, Idle]");
        assert_eq!(after(&[(H1, Unregister)]), "0xa2; none; [Writes, Writes]");
        assert_eq!(after(&[(H2, Clear)]), "none; none; [Writes, Writes]");
    }

    #[test]
    fn an_action_that_would_conflict_is_not_taken() {
        let mut cluster = Cluster::new(2);
        assert!(!cluster.apply(H2, Reserve));
        assert!(cluster.apply(H1, Preempt { victim: H2, aborts: true }));
        assert!(!cluster.apply(H2, Clear));
    }
}
