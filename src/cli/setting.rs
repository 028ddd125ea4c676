//! The options that `run` and `chaos` share: which array, and which guests.

use std::ffi::OsString;
use std::path::PathBuf;

use crate::config::{ArrayChoice, Preset};
use crate::control::Error;
use crate::qemu::QemuCommand;
use crate::scenario::{GuestSockets, Limits};
use crate::vm::{self, VmOptions};

/// The array and the guests, as `run` and `chaos` both take them.
#[derive(Debug, clap::Args)]
pub struct Setting {
    /// The array's config, laid over the scenario's own
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// A built-in config, beneath any other
    #[arg(long, value_name = "NAME")]
    preset: Option<Preset>,
    #[command(flatten)]
    pub running: GuestSockets,
    #[command(flatten)]
    pub limits: Limits,
    /// Put each HBA behind a root port, though the command's words name no q35 machine
    #[arg(long)]
    q35: bool,
    /// Start a private array and this QEMU, once per host, with {host} replaced. With --vm, more arguments for QEMU
    #[arg(last = true, value_name = "QEMU COMMAND", conflicts_with_all = ["qmp", "agent"])]
    command: Vec<OsString>,
    /// Start a private array and the built-in guest, once per host
    #[arg(long, conflicts_with_all = ["qmp", "agent"], help_heading = "Built-in guest")]
    vm: bool,
    #[command(flatten)]
    vm_options: VmOptions,
}

impl Setting {
    pub fn choice(&self) -> Result<ArrayChoice, Error> {
        Ok(ArrayChoice::read(self.preset, self.config.as_deref())?)
    }

    pub fn names_an_array(&self) -> bool {
        self.config.is_some() || self.preset.is_some()
    }

    /// Whether the array and its guests are started for the run.
    pub fn is_private(&self) -> bool {
        self.vm || !self.command.is_empty()
    }

    /// The command that starts a guest, if one is to be started. Builds the built-in guest.
    pub fn command(&self) -> Result<Option<QemuCommand>, Error> {
        let mut words = match self.vm_options.words().first() {
            _ if self.vm => vm::command(&self.vm_options)?,
            Some(option) => return Err(Error::usage(format!("{} needs --vm", option.display()))),
            None => Vec::new(),
        };
        words.extend_from_slice(&self.command);
        self.is_private().then(|| QemuCommand::new(&words, self.q35)).transpose()
    }
}
