//! The grammar of `portal`: what only an iSCSI target can do to a host.

use clap::Subcommand;
use serde::{Deserialize, Serialize};

use super::outline::{Name, Outline, Outlined};
use crate::array::iscsi::Digest;

#[derive(Debug, Clone, PartialEq, Subcommand, Serialize, Deserialize)]
#[serde(tag = "action", rename_all = "kebab-case")]
pub enum PortalAction {
    /// Take each new login, and do not answer it
    #[command(after_help = "
        # A session that is lost cannot come back
        vhost-alua portal a1 hang
        vhost-alua reset nexus h1-a1
    ")]
    Hang,
    /// Answer each new login with Service unavailable
    #[command(after_help = "
        # On every port of a controller
        vhost-alua portal a refuse
    ")]
    Refuse,
    /// Answer each new login with Target moved temporarily
    #[command(after_help = "
        # Send logins on to another port
        vhost-alua portal a1 redirect a2
    ")]
    Redirect {
        /// The port whose portal is named
        #[arg(value_name = "PORT")]
        to: String,
    },
    /// Accept logins again, those that hang too
    #[command(after_help = "
        # Undo hang, refuse or redirect
        vhost-alua portal a1 accept
    ")]
    Accept,
    /// Ask each session to log out, and end it after 10 s
    #[command(after_help = "
        # As an array does before maintenance
        vhost-alua portal a request-logout
    ")]
    RequestLogout,
    /// Send each session that has such digests one that is wrong
    #[command(after_help = "
        # The next data that the host reads was damaged on its way
        vhost-alua portal h1-a1 bad-digest data
    ")]
    BadDigest {
        /// Which of the two
        #[arg(ignore_case = true)]
        digest: Digest,
    },
}

impl Outlined for PortalAction {
    fn outline<'a>(&self, line: &'a mut Outline) -> &'a mut Outline {
        match self {
            Self::Hang => line.word("hang"),
            Self::Refuse => line.word("refuse"),
            Self::Redirect { to } => line.word("redirect").name(Name::Port, to),
            Self::Accept => line.word("accept"),
            Self::RequestLogout => line.word("request-logout"),
            Self::BadDigest { digest } => line.word("bad-digest").word(digest),
        }
    }
}
