//! The array's iSCSI names, and the credentials of CHAP.

use std::fmt;

use super::topology::{HostId, Topology};

/// `.invalid` is nobody's domain, so no real array or host has these names.
const NAME_PREFIX: &str = "iqn.2026-12.invalid.vhost-alua";
/// RFC 7143 4.2.7.1.
pub(super) const MAX_NAME: usize = 223;

#[derive(Debug, Clone)]
pub struct IscsiConfig {
    /// Here and below, a name is in lower case.
    pub target: String,
    /// By host.
    pub initiators: Vec<String>,
    /// What an initiator must prove that it has.
    pub chap: Option<Credentials>,
    /// What the array proves that it has, to an initiator that asks.
    pub target_chap: Option<Credentials>,
}

impl IscsiConfig {
    pub fn new(topology: &Topology) -> Self {
        // An iSCSI name cannot have an underscore, and a host's cannot have a hyphen.
        let initiator = |host| {
            let name = topology.host_name(host).to_ascii_lowercase().replace('_', "-");
            format!("{NAME_PREFIX}:host.{name}")
        };
        Self {
            target: format!("{NAME_PREFIX}:array"),
            initiators: topology.hosts().map(initiator).collect(),
            chap: None,
            target_chap: None,
        }
    }

    pub fn is_name(text: &str) -> bool {
        let kind = text.get(..4).unwrap_or_default();
        ["iqn.", "eui.", "naa."].iter().any(|it| it.eq_ignore_ascii_case(kind))
            && (5..=MAX_NAME).contains(&text.len())
            && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-.:".contains(&byte))
    }

    pub fn host(&self, initiator: &str) -> Option<HostId> {
        self.initiators.iter().position(|known| known.eq_ignore_ascii_case(initiator)).map(HostId)
    }
}

#[derive(Clone)]
pub struct Credentials {
    pub user: String,
    pub secret: String,
}

/// Leaves the secret out.
impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Credentials").field("user", &self.user).finish_non_exhaustive()
    }
}
