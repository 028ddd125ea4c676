//! The verbs, each as one type that is parsed from words and carried as JSON.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Subcommand};
use serde::{Deserialize, Serialize};

use crate::array::fault_spec::{Chance, FaultAction, LbaRange, OpFilter};
pub use crate::array::transition_spec::During;
use crate::config::LunId;
pub use crate::scsi::alua::AccessState;
use crate::scsi::sense::Asc;
use crate::text::keywords;
use crate::units::{Size, Span};

/// What a client can ask of the array. `Display` gives the words that parse back to it.
#[derive(Debug, Clone, PartialEq, Subcommand, Serialize, Deserialize)]
#[serde(tag = "verb", rename_all = "kebab-case")]
pub enum Verb {
    /// Set one controller's access state, and leave the others alone
    State {
        /// A controller's name, such as a
        #[arg(value_name = "CTRL")]
        controller: String,
        /// Its new state
        #[arg(ignore_case = true)]
        state: AccessState,
        #[command(flatten)]
        #[serde(flatten)]
        change: Change,
    },
    /// Move ownership to another controller
    Failover {
        /// The new owner [default: the next live controller]
        #[arg(long, value_name = "CTRL")]
        to: Option<String>,
        #[command(flatten)]
        #[serde(flatten)]
        change: Change,
    },
    /// Move ownership back to the configured owner
    Failback(Change),
    /// Say how the next SET TARGET PORT GROUPS will go
    NextStpg(Change),
    /// Set or clear a controller's PREF bit
    Prefer {
        /// A controller's name, such as a
        #[arg(value_name = "CTRL")]
        controller: String,
        /// Only this LUN and its group [default: every LUN]
        #[arg(long, value_name = "N")]
        lun: Option<LunId>,
        /// Clear the bit
        #[arg(long)]
        #[serde(default)]
        off: bool,
    },
    /// Take a port offline, or bring it back
    Port {
        /// A port's name, such as a1
        port: String,
        #[command(subcommand)]
        #[serde(flatten)]
        action: PortAction,
    },
    /// Pull or restore one host's cable to one port
    Link {
        /// A nexus's name, such as h1-a1
        nexus: String,
        #[command(subcommand)]
        #[serde(flatten)]
        action: LinkAction,
    },
    /// Take a controller down with all its ports, or bring it up
    Controller {
        /// A controller's name, such as a
        #[arg(value_name = "CTRL")]
        controller: String,
        #[arg(ignore_case = true)]
        action: Power,
        /// The change of ownership takes this long
        #[arg(long, value_name = "D")]
        over: Option<Span>,
        /// Return when the change ends, not as it begins
        #[arg(long)]
        #[serde(default)]
        wait: bool,
    },
    /// Cause a nexus loss, LU reset, hard reset or power cycle
    #[command(subcommand)]
    Reset(Reset),
    /// Add, remove or resize a LUN
    #[command(subcommand)]
    Lun(LunAction),
    /// Add, list or clear rules that fail, delay or hold commands
    #[command(subcommand)]
    Fault(Fault),
    /// Queue a unit attention
    Attention {
        /// In hex, such as 2A/09
        #[arg(value_name = "ASC/ASCQ")]
        code: Asc,
        #[command(flatten)]
        #[serde(flatten)]
        at: Where,
    },
    /// Make a port go on reporting today's capacity and group states
    Lag {
        /// A port's name, such as a1
        port: String,
        /// For this long
        #[arg(long = "for", value_name = "D")]
        #[serde(rename = "for")]
        duration: Span,
    },
    /// Check what the host does; exit 1 if it does not
    #[command(subcommand)]
    Expect(Expect),
    /// Put a label in the event log, and start measuring `expect gap` anew
    Mark {
        /// Any text
        label: Option<String>,
    },
    /// Add every command, decoded, to the event log
    Trace {
        #[arg(ignore_case = true)]
        action: Switch,
    },
    #[command(skip)]
    Status,
    #[command(skip)]
    Sample,
    #[command(skip)]
    Events {
        #[serde(default)]
        since: u64,
        #[serde(default)]
        wait: Span,
    },
}

/// Which LUNs change state, and how the transition goes.
#[derive(Debug, Clone, Default, PartialEq, Args, Serialize, Deserialize)]
#[serde(default)]
pub struct Change {
    /// Only this LUN and its group [default: every LUN]
    #[arg(long, value_name = "N")]
    pub lun: Option<LunId>,
    /// The transition takes this long
    #[arg(long, value_name = "D")]
    pub over: Option<Span>,
    /// Return when the transition ends, not as it begins
    #[arg(long)]
    pub wait: bool,
    /// How commands are answered meanwhile [default: not-ready]
    #[arg(long, ignore_case = true, value_name = "HOW")]
    pub during: Option<During>,
    /// The group that was to become active ends unavailable, and the rest as before
    #[arg(long)]
    pub fail: bool,
    /// Raise no unit attention
    #[arg(long)]
    pub silent: bool,
}

/// Narrows a verb to some paths.
#[derive(Debug, Clone, Default, PartialEq, Args, Serialize, Deserialize)]
pub struct Where {
    /// Only this controller, port, host or nexus
    #[arg(long, value_name = "NAME", global = true)]
    pub on: Option<String>,
    /// Only this LUN
    #[arg(long, value_name = "N", global = true)]
    pub lun: Option<LunId>,
}

/// How a path goes away.
#[derive(Debug, Clone, Default, PartialEq, Args, Serialize, Deserialize)]
pub struct Outage {
    /// Hold commands for this long, then fail them
    #[arg(long, value_name = "D")]
    pub stall: Option<Span>,
    /// Remove the guest's disks on the path this long from now
    #[arg(long, value_name = "D")]
    pub remove_after: Option<Span>,
}

#[derive(Debug, Clone, PartialEq, Subcommand, Serialize, Deserialize)]
#[serde(tag = "action", rename_all = "kebab-case")]
pub enum PortAction {
    /// Fail every command on the port, and report it offline to the others
    Offline(Outage),
    /// Go offline, and remove the guest's disks on the port now
    Remove,
    /// Come back, with a rescan where the guest lacks the disks
    Online,
}

#[derive(Debug, Clone, PartialEq, Subcommand, Serialize, Deserialize)]
#[serde(tag = "action", rename_all = "kebab-case")]
pub enum LinkAction {
    /// Fail every command on the nexus, unseen by the others
    Down(Outage),
    /// Come back, with a rescan where the guest lacks the disks
    Up,
}

keywords! {
    pub enum Power {
        Down = "down",
        Up = "up",
    }
}

keywords! {
    pub enum Switch {
        On = "on",
        Off = "off",
    }
}

keywords! {
    pub enum NexusState {
        Up = "up",
        Lost = "lost",
    }
}

#[derive(Debug, Clone, PartialEq, Subcommand, Serialize, Deserialize)]
#[serde(tag = "action", rename_all = "kebab-case")]
pub enum Reset {
    /// Lose one nexus (29/07)
    Nexus {
        /// A nexus's name, such as h1-a1
        nexus: String,
        /// The host returns as a new initiator port, and its registrations stay behind
        #[arg(long)]
        #[serde(default)]
        new_identity: bool,
    },
    /// Reset one logical unit (29/03)
    Lun {
        /// The LUN's number
        #[arg(value_name = "N")]
        lun: LunId,
    },
    /// Reset the whole array (29/02)
    Hard,
    /// Cycle the power (29/01): restores the configured states, and keeps all data
    Power,
}

#[derive(Debug, Clone, PartialEq, Subcommand, Serialize, Deserialize)]
#[serde(tag = "action", rename_all = "kebab-case")]
pub enum LunAction {
    /// Map a new LUN
    Add {
        /// The LUN's number
        #[arg(value_name = "N")]
        lun: LunId,
        /// Sparse memory of this size
        #[arg(long, value_name = "S", required_unless_present = "image", conflicts_with = "image")]
        size: Option<Size>,
        /// A raw file or a block device
        #[arg(long, value_name = "FILE")]
        image: Option<PathBuf>,
        /// The controller that owns it [default: the first]
        #[arg(long, value_name = "CTRL")]
        owner: Option<String>,
        /// Send no event and raise no unit attention
        #[arg(long)]
        #[serde(default)]
        silent: bool,
    },
    /// Unmap a LUN. An image is kept; a memory LUN's data is gone
    Remove {
        /// The LUN's number
        #[arg(value_name = "N")]
        lun: LunId,
        /// Send no event and raise no unit attention
        #[arg(long)]
        #[serde(default)]
        silent: bool,
    },
    /// Change a LUN's capacity. An image file grows, and is never cut short
    Resize {
        /// The LUN's number
        #[arg(value_name = "N")]
        lun: LunId,
        /// Its new capacity, such as 2G
        #[arg(value_name = "S")]
        size: Size,
        /// Send no event and raise no unit attention
        #[arg(long)]
        #[serde(default)]
        silent: bool,
    },
}

#[derive(Debug, Clone, PartialEq, Subcommand, Serialize, Deserialize)]
#[serde(tag = "action", rename_all = "kebab-case")]
pub enum Fault {
    /// Add a rule, and print its id. The oldest rule that matches a command applies
    Add(FaultRule),
    /// Show the rules and how often each has hit
    List {
        /// Print JSON
        #[arg(long)]
        #[serde(skip)]
        json: bool,
    },
    /// Remove one rule or all, and let the commands that they hold run
    Clear {
        /// The id that `fault add` printed [default: every rule]
        id: Option<u32>,
    },
}

#[derive(Debug, Clone, PartialEq, Args, Serialize, Deserialize)]
pub struct FaultRule {
    #[command(flatten)]
    #[serde(flatten)]
    pub at: Where,
    /// Only these commands: read, write, io, tur, rtpg, or an operation code such as 0x35
    #[arg(long, global = true)]
    pub op: Option<OpFilter>,
    /// Only commands that touch these blocks; both ends are included
    #[arg(long, value_name = "A..B", global = true)]
    pub lba: Option<LbaRange>,
    /// Stop after this many hits
    #[arg(long, value_name = "N", global = true)]
    pub count: Option<std::num::NonZeroU64>,
    /// Stop after this long, and let held commands run
    #[arg(long = "for", value_name = "D", global = true)]
    #[serde(rename = "for")]
    pub duration: Option<Span>,
    /// Hit only this share of the matching commands, such as 0.05 or 5%
    #[arg(long, value_name = "P", global = true)]
    pub chance: Option<Chance>,
    /// Seeds --chance [default: the array's seed and the rule's id]
    #[arg(long, value_name = "N", global = true)]
    pub seed: Option<u64>,
    #[command(subcommand)]
    #[serde(flatten)]
    pub effect: FaultAction,
}

#[derive(Debug, Clone, PartialEq, Subcommand, Serialize, Deserialize)]
#[serde(tag = "action", rename_all = "kebab-case")]
pub enum Expect {
    /// A read or write succeeds there from now on
    Io {
        /// A controller, port, host or nexus
        #[arg(long, value_name = "NAME")]
        on: String,
        /// Only this LUN
        #[arg(long, value_name = "N")]
        lun: Option<LunId>,
        /// How long to wait [default: 30s]
        #[arg(long, value_name = "D")]
        within: Option<Span>,
    },
    /// No read or write succeeds there for a time
    Quiet {
        /// A controller, port, host or nexus
        #[arg(long, value_name = "NAME")]
        on: String,
        /// Only this LUN
        #[arg(long, value_name = "N")]
        lun: Option<LunId>,
        /// For this long
        #[arg(long = "for", value_name = "D")]
        #[serde(rename = "for")]
        duration: Span,
    },
    /// A nexus is, or becomes, up or lost
    Nexus {
        /// A nexus's name, such as h1-a1
        nexus: String,
        #[arg(ignore_case = true)]
        state: NexusState,
        /// How long to wait [default: 30s]
        #[arg(long, value_name = "D")]
        within: Option<Span>,
    },
    /// The longest pause in successful I/O since the last mark, an open one too, is short
    Gap {
        /// The limit
        #[arg(long, value_name = "D")]
        under: Span,
        #[command(flatten)]
        #[serde(flatten)]
        at: Where,
    },
}

impl Expect {
    /// How long the expectation watches before it has its verdict.
    pub fn window(&self) -> Span {
        match self {
            Self::Io { within, .. } | Self::Nexus { within, .. } => {
                within.unwrap_or(Span(Duration::from_secs(30)))
            }
            Self::Quiet { duration, .. } => *duration,
            Self::Gap { .. } => Span::default(),
        }
    }
}

impl Verb {
    /// The longest that the verb keeps its reply back by design.
    pub fn longest_wait(&self) -> Duration {
        match self {
            Self::State { change, .. } | Self::Failover { change, .. } | Self::Failback(change)
                if change.wait =>
            {
                change.over.unwrap_or_default().0
            }
            Self::Controller { over, wait: true, .. } => over.unwrap_or_default().0,
            Self::Expect(expect) => expect.window().0,
            Self::Events { wait, .. } => wait.0,
            _ => Duration::ZERO,
        }
    }

    /// Makes a path in the verb absolute, taking it as relative to `base`, since the array
    /// runs in another directory than its client.
    pub fn anchor(&mut self, base: &std::path::Path) {
        if let Self::Lun(LunAction::Add { image: Some(image), .. }) = self {
            let joined = base.join(&image);
            *image = std::path::absolute(&joined).unwrap_or(joined);
        }
    }
}
