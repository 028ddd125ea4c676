//! The grammar of `port` and `link`, which take paths away and bring them back.

use clap::{Args, Subcommand};
use serde::{Deserialize, Serialize};

use super::outline::{Outline, Outlined};
use crate::units::Span;

#[derive(Debug, Clone, PartialEq, Subcommand, Serialize, Deserialize)]
#[serde(tag = "action", rename_all = "kebab-case")]
pub enum PortAction {
    /// Fail every command on the port, and make the other ports report it offline
    #[command(after_help = "
        # Lose a port at once
        vhost-alua port a1 offline
        # Lose two in one instant
        vhost-alua port a1 a2 offline
        # As on Fibre Channel: I/O hangs for 5 s, and the disks go after 30 s
        vhost-alua port a1 offline --stall 5s --remove-after 30s
    ")]
    Offline(Outage),
    /// Go offline, and remove the guest's disks on the port now
    #[command(after_help = "
        # Lose a port, and the guest's disks on it
        vhost-alua port a1 remove
    ")]
    Remove,
    /// Come back, with a rescan where the guest lacks the disks
    #[command(after_help = "
        # Bring it back
        vhost-alua port a1 online
    ")]
    Online,
}

impl Outlined for PortAction {
    fn outline<'a>(&self, line: &'a mut Outline) -> &'a mut Outline {
        match self {
            Self::Offline(outage) => line.word("offline").add(outage),
            Self::Remove => line.word("remove"),
            Self::Online => line.word("online"),
        }
    }
}

#[derive(Debug, Clone, PartialEq, Subcommand, Serialize, Deserialize)]
#[serde(tag = "action", rename_all = "kebab-case")]
pub enum LinkAction {
    /// Fail every command on the nexus; the port is still reported online
    #[command(after_help = "
        # Pull the cable between host h1 and port a1
        vhost-alua link h1-a1 down
        # The same, but commands hang for 3 s before they fail
        vhost-alua link h1-a1 down --stall 3s
    ")]
    Down(Outage),
    /// Come back, with a rescan where the guest lacks the disks
    #[command(after_help = "
        # Plug it in again
        vhost-alua link h1-a1 up
    ")]
    Up,
}

impl Outlined for LinkAction {
    fn outline<'a>(&self, line: &'a mut Outline) -> &'a mut Outline {
        match self {
            Self::Down(outage) => line.word("down").add(outage),
            Self::Up => line.word("up"),
        }
    }
}

/// What happens to a path's commands and disks while it is down.
#[derive(Debug, Clone, Default, PartialEq, Args, Serialize, Deserialize)]
pub struct Outage {
    /// Hold commands for this long, then fail them
    #[arg(long, value_name = "D")]
    pub stall: Option<Span>,
    /// Remove the guest's disks on the path this long from now
    #[arg(long, value_name = "D")]
    pub remove_after: Option<Span>,
}

impl Outlined for Outage {
    fn outline<'a>(&self, line: &'a mut Outline) -> &'a mut Outline {
        let Self { stall, remove_after } = self;
        line.option("--stall", stall).option("--remove-after", remove_after)
    }
}
