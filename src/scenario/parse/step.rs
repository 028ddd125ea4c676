//! What one line of a scenario asks for.

use std::fmt;

use clap::{Args, Subcommand};

use crate::control::{Expect, Fault, Verb};
use crate::units::Span;

/// One line. `Display` gives the words that parse back to it.
#[derive(Debug, Clone, PartialEq, Subcommand)]
pub enum Step {
    #[command(flatten)]
    Array(Verb),
    Status {
        #[arg(long)]
        json: bool,
    },
    Events {
        #[arg(long)]
        json: bool,
    },
    Sleep {
        #[arg(value_name = "D")]
        duration: Span,
    },
    Repeat {
        #[arg(value_name = "N")]
        count: u32,
    },
    End,
    Guest(GuestCommand),
    Unplug {
        nexus: String,
    },
    Plug {
        nexus: String,
    },
}

#[derive(Debug, Clone, Default, PartialEq, Args)]
pub struct GuestCommand {
    #[arg(long, value_name = "H")]
    pub host: Option<String>,
    #[arg(long, value_name = "D", conflicts_with = "background")]
    pub within: Option<Span>,
    #[arg(long)]
    pub background: bool,
    #[arg(long, value_name = "D")]
    pub timeout: Option<Span>,
    #[arg(skip)]
    pub command: String,
}

impl Step {
    /// Whether the step does something to the array or its paths.
    pub fn acts(&self) -> bool {
        match self {
            Self::Array(verb) => !matches!(
                verb,
                Verb::Expect(_)
                    | Verb::Mark { .. }
                    | Verb::Trace { .. }
                    | Verb::Fault(Fault::List { .. })
            ),
            other => matches!(other, Self::Unplug { .. } | Self::Plug { .. }),
        }
    }
}

/// What an `expect` line asks for, in words.
pub fn expectation(expect: &Expect) -> String {
    expect.describe()
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let format = |json: &bool| if *json { " --json" } else { "" };
        match self {
            Self::Array(verb) => verb.fmt(f),
            Self::Status { json } => write!(f, "status{}", format(json)),
            Self::Events { json } => write!(f, "events{}", format(json)),
            Self::Sleep { duration } => write!(f, "sleep {duration}"),
            Self::Repeat { count } => write!(f, "repeat {count}"),
            Self::End => f.write_str("end"),
            Self::Guest(guest) => guest.fmt(f),
            Self::Unplug { nexus } => write!(f, "unplug {nexus}"),
            Self::Plug { nexus } => write!(f, "plug {nexus}"),
        }
    }
}

impl fmt::Display for GuestCommand {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("guest")?;
        if let Some(host) = &self.host {
            write!(f, " --host {host}")?;
        }
        if self.background {
            f.write_str(" --background")?;
        }
        if let Some(within) = self.within {
            write!(f, " --within {within}")?;
        }
        if let Some(timeout) = self.timeout {
            write!(f, " --timeout {timeout}")?;
        }
        let separator = if self.command.starts_with(DASHES) { " --" } else { "" };
        write!(f, "{separator} {}", self.command)
    }
}

/// The hyphen, and what word processors turn it into.
pub const DASHES: [char; 4] = ['-', '\u{2013}', '\u{2014}', '\u{2212}'];
