//! What the array and its iSCSI transport tell each other about a nexus.

use serde::{Deserialize, Serialize};

use super::Time;
use crate::config::PortId;
use crate::scsi::transport_id::Isid;
use crate::text::keywords;

/// A session that has logged in.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Session {
    pub isid: Isid,
    pub header_digest: bool,
    pub data_digest: bool,
}

/// What a portal does with a host's logins.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum LoginPolicy {
    #[default]
    Accept,
    Hang,
    Refuse,
    Redirect(PortId),
}

/// What becomes of the traffic between a host and a portal.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Reach {
    Open,
    /// Nothing is answered: until that time, or until the link is up.
    Silent(Option<Time>),
    /// Connections are closed, and new ones refused.
    Closed,
}

keywords! {
    pub enum Digest {
        Header = "header",
        Data = "data",
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Signal {
    /// Its [`Reach`] or its [`LoginPolicy`] has changed.
    Changed,
    /// The nexus is lost, and so its session is over.
    Lost,
    RequestLogout,
    /// The next such digest that is sent is to be wrong.
    BadDigest(Digest),
}
