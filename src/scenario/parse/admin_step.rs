//! `disks` and `maps`: what an administrator does to a host's paths and multipath devices.

use std::fmt;
use std::time::Duration;

use clap::{Args, Subcommand};

use super::words::{flag, option};
use crate::config::LunId;
use crate::text::shell_word;
use crate::units::Span;

#[derive(Debug, Clone, PartialEq, Subcommand)]
pub enum Disks {
    Scan,
    Online,
    Delete(SomeDisks),
    Offline(SomeDisks),
    /// The kernel reads their size, write protection and pages again.
    #[command(mut_arg("names", |arg| arg.required(false)))]
    Rescan(SomeDisks),
}

#[derive(Debug, Clone, PartialEq, Args)]
pub struct SomeDisks {
    #[arg(long, value_name = "N")]
    pub lun: Option<LunId>,
    /// Ports or controllers. None stands for all.
    #[arg(value_name = "NAME", required = true)]
    pub names: Vec<String>,
}

impl Disks {
    pub fn word(&self) -> &'static str {
        match self {
            Self::Scan => "scan",
            Self::Online => "online",
            Self::Delete(_) => "delete",
            Self::Offline(_) => "offline",
            Self::Rescan(_) => "rescan",
        }
    }

    pub fn named(&self) -> Option<&SomeDisks> {
        match self {
            Self::Scan | Self::Online => None,
            Self::Delete(some) | Self::Offline(some) | Self::Rescan(some) => Some(some),
        }
    }
}

/// Each word with a space before it.
impl fmt::Display for SomeDisks {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&option("--lun", &self.lun))?;
        self.names.iter().try_for_each(|name| write!(f, " {}", shell_word(name)))
    }
}

#[derive(Debug, Clone, PartialEq, Subcommand)]
pub enum Maps {
    Flush(SomeMaps),
    /// To the size that the array gives the LUN.
    Resize(SomeMaps),
    Reconfigure {
        /// Reload the maps that have not changed too.
        #[arg(long)]
        all: bool,
    },
}

#[derive(Debug, Clone, PartialEq, Args)]
pub struct SomeMaps {
    #[arg(long, value_name = "N")]
    pub lun: Option<LunId>,
    /// How long to try, as udev may have the map open, or the disks lack their new size.
    #[arg(long, value_name = "D")]
    pub within: Option<Span>,
}

impl Maps {
    /// How long `flush` and `resize` try, unless they say.
    pub const WITHIN: Span = Span(Duration::from_secs(60));

    pub fn word(&self) -> &'static str {
        match self {
            Self::Flush(_) => "flush",
            Self::Resize(_) => "resize",
            Self::Reconfigure { .. } => "reconfigure",
        }
    }

    /// Each with a space before it.
    pub fn options(&self) -> String {
        match self {
            Self::Flush(some) | Self::Resize(some) => {
                option("--lun", &some.lun) + &option("--within", &some.within)
            }
            Self::Reconfigure { all } => flag("--all", *all),
        }
    }
}
