//! The grammar of the verbs. One type is parsed from words, carried as JSON and printed back.
//!
//! A verb's arguments, help, examples (`after_help`) and [`Outlined`] arm stand in one file: this
//! one for a verb of one word, and its family's for the rest. Its effect is in `server::verbs`.

mod expect;
mod fault;
mod lun;
mod options;
mod outage;
mod outline;
mod portal;
mod reset;
#[cfg(test)]
mod tests;

use std::fmt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::Subcommand;
use serde::{Deserialize, Serialize};

pub use self::expect::{Expect, Key, NexusState};
pub use self::fault::{Fault, FaultRule};
pub use self::lun::{LunAction, LunPaths, Mapping};
pub use self::options::{Change, Keep, Switch, Where};
pub use self::outage::{LinkAction, Outage, PortAction};
use self::outline::{Name, Outline, Outlined};
pub use self::portal::PortalAction;
pub use self::reset::Reset;
pub use crate::array::transition_spec::During;
use crate::config::{LunId, Topology, UnknownName};
pub use crate::scsi::alua::AccessState;
use crate::scsi::sense::Asc;
use crate::text::keywords;
use crate::units::Span;

/// The longest label of a mark, in bytes. It bounds what a client can put in the event log.
const MAX_LABEL: usize = 256;

/// What a client can ask of the array. `Display` gives the words that parse back to it.
#[derive(Debug, Clone, PartialEq, Subcommand, Serialize, Deserialize)]
#[serde(tag = "verb", rename_all = "kebab-case")]
pub enum Verb {
    /// Set one controller's access state, and leave the others alone
    #[command(after_help = "
        # Controller b stops carrying I/O
        vhost-alua state b standby
        # The same for one LUN, slowly, and without telling the host
        vhost-alua state b standby --lun 0 --over 3s --silent
    ")]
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
    #[command(after_help = "
        # Move every LUN to the next live controller
        vhost-alua failover
        # Take five seconds over it, and answer BUSY meanwhile
        vhost-alua failover --to b --over 5s --during busy --wait
    ")]
    Failover {
        /// The new owner [default: the next live controller]
        #[arg(long, value_name = "CTRL")]
        to: Option<String>,
        #[command(flatten)]
        #[serde(flatten)]
        change: Change,
    },
    /// Move ownership back to the configured owner
    #[command(after_help = "
        # Give every LUN back to its configured owner
        vhost-alua failback
        # Try to, and fail after two seconds
        vhost-alua failback --over 2s --fail
    ")]
    Failback(Change),
    /// Set the duration and outcome of the next SET TARGET PORT GROUPS
    #[command(after_help = "
        # The host's next request to move ownership takes two seconds, and fails
        vhost-alua next-stpg --over 2s --fail
    ")]
    NextStpg(Change),
    /// Set or clear a controller's PREF bit
    #[command(after_help = "
        # Tell hosts to prefer controller b
        vhost-alua prefer b
        # Take that back for one LUN
        vhost-alua prefer b --lun 0 --off
    ")]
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
    /// Take ports offline, or bring them back
    #[command(subcommand_precedence_over_arg = true)]
    Port {
        /// A port such as a1, or a controller for all of its own. Several change in one instant
        #[arg(value_name = "PORT", required = true)]
        #[serde(rename = "port", with = "options::one_or_more")]
        ports: Vec<String>,
        #[command(subcommand)]
        #[serde(flatten)]
        action: PortAction,
    },
    /// Pull or restore the cables between hosts and ports
    #[command(subcommand_precedence_over_arg = true)]
    Link {
        /// A nexus such as h1-a1, or a host, port or controller for all of its own. Several change in one instant
        #[arg(value_name = "NEXUS", required = true)]
        #[serde(rename = "nexus", with = "options::one_or_more")]
        nexuses: Vec<String>,
        #[command(subcommand)]
        #[serde(flatten)]
        action: LinkAction,
    },
    /// Break iSCSI logins and sessions
    Portal {
        /// A controller, port, host or nexus
        #[arg(value_name = "NAME")]
        on: String,
        #[command(subcommand)]
        #[serde(flatten)]
        action: PortalAction,
    },
    /// Take a controller down with all its ports, or bring it up
    #[command(after_help = "
        # A takeover that takes two seconds
        vhost-alua controller a down --over 2s
        # The controller returns as the passive one, and is then given its LUNs back
        vhost-alua controller a up
        vhost-alua failback
        # It dies in silence: commands hang for five seconds before they fail
        vhost-alua controller a down --stall 5s
        # Half of the unflushed writes in its volatile cache survive
        vhost-alua controller a down --keep 50%
    ")]
    Controller {
        /// A controller's name, such as a
        #[arg(value_name = "CTRL")]
        controller: String,
        #[arg(ignore_case = true)]
        action: Power,
        /// The change of ownership takes this long
        #[arg(long, value_name = "D")]
        over: Option<Span>,
        /// Hold the commands on its ports for this long, then fail them
        #[arg(long, value_name = "D")]
        #[serde(default, skip_serializing_if = "Option::is_none")]
        stall: Option<Span>,
        /// Return when the change ends, not as it begins
        #[arg(long)]
        #[serde(default)]
        wait: bool,
        #[command(flatten)]
        #[serde(flatten)]
        keep: Keep,
    },
    /// Cause a nexus loss, LU reset, hard reset or power cycle
    #[command(subcommand)]
    Reset(Reset),
    /// Add, remove, map, unmap, write-protect or resize a LUN
    #[command(subcommand)]
    Lun(LunAction),
    /// Add, list or clear rules that fail, delay or hold commands or task management
    #[command(subcommand)]
    Fault(Fault),
    /// Queue a unit attention
    #[command(after_help = "
        # CAPACITY DATA HAS CHANGED, on one port
        vhost-alua attention 2A/09 --on a1 --lun 0
    ")]
    Attention {
        /// In hex, such as 2A/09
        #[arg(value_name = "ASC/ASCQ")]
        code: Asc,
        #[command(flatten)]
        #[serde(flatten)]
        at: Where,
    },
    /// Make a port go on reporting its present capacity and group states, whatever changes
    #[command(after_help = "
        # One port learns of a resize ten seconds late
        vhost-alua lag b1 --for 10s
        vhost-alua lun resize 0 2G
    ")]
    Lag {
        /// A port such as a1, or a controller for all of its own
        port: String,
        /// For this long
        #[arg(long = "for", value_name = "D")]
        #[serde(rename = "for")]
        duration: Span,
    },
    /// Check what the host does; exit 1 if it does not
    #[command(subcommand)]
    Expect(Expect),
    /// Put a label in the event log, from which `expect gap` and `expect event` count
    #[command(after_help = "
        # Measure the pause that a failover causes
        vhost-alua mark takeover
        vhost-alua failover --over 2s --wait
        vhost-alua expect gap --under 5s
    ")]
    Mark {
        /// Any text
        label: Option<String>,
    },
    /// Add every command, decoded, to the event log
    #[command(after_help = "
        # See every command that the guest sends
        vhost-alua trace on
        vhost-alua events --follow
        # Capture a failover for Wireshark
        vhost-alua trace on --pcap failover.pcapng
        vhost-alua failover --over 2s --wait
        vhost-alua trace off
    ")]
    Trace {
        #[arg(ignore_case = true)]
        action: Switch,
        /// Also write commands, data, answers and task management to this file, for Wireshark
        #[arg(long, value_name = "FILE")]
        pcap: Option<PathBuf>,
    },
    // The last three are requests of the control socket alone.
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

keywords! {
    pub enum Power {
        Down = "down",
        Up = "up",
    }
}

impl Outlined for Verb {
    fn outline<'a>(&self, line: &'a mut Outline) -> &'a mut Outline {
        match self {
            Self::State { controller, state, change } => {
                line.word("state").name(Name::Controller, controller).word(state).add(change)
            }
            Self::Failover { to, change } => line
                .word("failover")
                .name_option("--to", Name::Controller, to.as_deref())
                .add(change),
            Self::Failback(change) => line.word("failback").add(change),
            Self::NextStpg(change) => line.word("next-stpg").add(change).refuse_if(
                change.wait,
                "next-stpg begins no transition, so it has none to --wait for",
            ),
            Self::Prefer { controller, lun, off } => line
                .word("prefer")
                .name(Name::Controller, controller)
                .lun_option(*lun)
                .flag("--off", *off),
            Self::Port { ports, action } => line.word("port").names(Name::Ports, ports).add(action),
            Self::Link { nexuses, action } => {
                line.word("link").names(Name::Place, nexuses).add(action)
            }
            Self::Portal { on, action } => line.word("portal").name(Name::Place, on).add(action),
            Self::Controller { controller, action, over, stall, wait, keep } => line
                .word("controller")
                .name(Name::Controller, controller)
                .word(action)
                .option("--over", over)
                .option("--stall", stall)
                .refuse_if(
                    *action == Power::Up && stall.is_some(),
                    "--stall is for a controller that goes down",
                )
                .flag("--wait", *wait)
                .add(keep)
                .refuse_if(
                    *action == Power::Up && keep.keep.is_some(),
                    "--keep is for a controller that goes down",
                )
                .waits(over.filter(|_| *wait)),
            Self::Reset(reset) => line.word("reset").add(reset),
            Self::Lun(action) => line.word("lun").add(action),
            Self::Fault(fault) => line.word("fault").add(fault),
            Self::Attention { code, at } => line.word("attention").word(code).add(at),
            Self::Lag { port, duration } => {
                line.word("lag").name(Name::Ports, port).word("--for").word(duration)
            }
            Self::Expect(expect) => line.word("expect").add(expect),
            Self::Mark { label: Some(label) } => {
                line.word("mark").flag("--", label.starts_with('-')).text(label).refuse_if(
                    label.len() > MAX_LABEL,
                    format_args!("a label can have up to {MAX_LABEL} bytes, not {}", label.len()),
                )
            }
            Self::Mark { label: None } => line.word("mark"),
            Self::Trace { action, pcap } => line
                .word("trace")
                .word(action)
                .text_option("--pcap", pcap.as_ref().map(|it| it.to_string_lossy()).as_deref())
                .refuse_if(*action == Switch::Off && pcap.is_some(), "--pcap is for `trace on`"),
            Self::Status => line.word("status"),
            Self::Sample => line.word("sample"),
            Self::Events { since: _, wait } => line.word("events").waits(Some(*wait)),
        }
    }
}

impl Verb {
    fn outlined(&self) -> Outline {
        let mut line = Outline::default();
        line.add(self);
        line
    }

    /// Finds the mistakes that need no array to detect, so that a scenario fails before it starts.
    pub fn check(&self) -> Result<(), String> {
        self.outlined().mistake.map_or(Ok(()), Err)
    }

    /// Checks every controller, port, host and nexus that the verb names.
    pub fn check_names(&self, topology: &Topology) -> Result<(), UnknownName> {
        self.outlined().check_names(topology)
    }

    /// The LUN that must exist for the verb to work, if it names one.
    pub fn existing_lun(&self) -> Option<LunId> {
        self.outlined().lun
    }

    /// The longest that the verb itself waits before it replies, as for `--wait` or `--within`.
    pub fn longest_wait(&self) -> Duration {
        self.outlined().wait
    }

    /// The id of the fault rule that the verb names. A scenario numbers its rules from its own
    /// start, so it checks this id before the run, and replaces it with the array's.
    pub fn rule_id_mut(&mut self) -> Option<&mut u32> {
        let (Self::Fault(Fault::Clear { id: Some(id) }) | Self::Expect(Expect::Hits { id, .. })) =
            self
        else {
            return None;
        };
        Some(id)
    }

    /// Makes a path in the verb absolute, taking it as relative to `base`, since the array
    /// runs in another directory than its client.
    pub fn anchor(&mut self, base: &Path) {
        if let Self::Lun(LunAction::Add { image: Some(path), .. })
        | Self::Trace { pcap: Some(path), .. } = self
        {
            let joined = base.join(&path);
            *path = std::path::absolute(&joined).unwrap_or(joined);
        }
    }
}

impl fmt::Display for Verb {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.outlined().words.join(" "))
    }
}
