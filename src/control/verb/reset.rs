//! The grammar of `reset`.

use clap::Subcommand;
use serde::{Deserialize, Serialize};

use super::options::Keep;
use super::outline::{Name, Outline, Outlined};
use crate::config::LunId;

#[derive(Debug, Clone, PartialEq, Subcommand, Serialize, Deserialize)]
#[serde(tag = "action", rename_all = "kebab-case")]
pub enum Reset {
    /// Lose one nexus (29/07)
    #[command(after_help = "
        # End the commands on one nexus
        vhost-alua reset nexus h1-a1
        # The host comes back as a new initiator port, without its registrations
        vhost-alua reset nexus h1-a1 --new-identity
    ")]
    Nexus {
        /// A nexus's name, such as h1-a1
        nexus: String,
        /// The host returns as a new initiator port, and its registrations stay with the old one
        #[arg(long)]
        #[serde(default)]
        new_identity: bool,
    },
    /// Reset one logical unit (29/03)
    #[command(after_help = "
        # As if another host had sent LOGICAL UNIT RESET
        vhost-alua reset lun 0
    ")]
    Lun {
        /// The LUN's number
        #[arg(value_name = "N")]
        lun: LunId,
    },
    /// Reset the whole array (29/02)
    #[command(after_help = "
        # Reset every LUN on every port
        vhost-alua reset hard
    ")]
    Hard,
    /// Cycle the power (29/01): restores the configured states, and loses what a volatile cache holds
    #[command(after_help = "
        # Back to the configured states
        vhost-alua reset power
    ")]
    Power(Keep),
}

impl Outlined for Reset {
    fn outline<'a>(&self, line: &'a mut Outline) -> &'a mut Outline {
        match self {
            Self::Nexus { nexus, new_identity } => {
                line.word("nexus").name(Name::Nexus, nexus).flag("--new-identity", *new_identity)
            }
            Self::Lun { lun } => line.word("lun").lun(*lun),
            Self::Hard => line.word("hard"),
            Self::Power(keep) => line.word("power").add(keep),
        }
    }
}
