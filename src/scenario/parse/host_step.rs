//! The steps that ask something of a host: their arguments, and the words that parse back to them.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use clap::{Args, Subcommand};

use super::admin_step::{Disks, Maps};
use super::claim::Claim;
use super::pattern::Pattern;
use super::shorthand::Shorthand;
use super::words::{DASHES, flag, option};
use crate::config::{LunId, PortId, Topology};
use crate::text::shell_word;
use crate::units::Span;

#[derive(Debug, Clone, PartialEq)]
pub struct HostStep {
    /// `None` is the array's first host; for `allow`, every host.
    pub host: Option<String>,
    pub action: HostAction,
}

/// The grammar gives each of these `--host`.
#[derive(Debug, Clone, PartialEq, Subcommand)]
pub enum HostAction {
    Guest(GuestCommand),
    #[command(subcommand)]
    Load(Load),
    #[command(subcommand)]
    Expect(HostExpect),
    #[command(subcommand)]
    Allow(Allow),
    MultipathConf(MultipathConf),
    Reboot {
        #[arg(long)]
        hard: bool,
        /// The next steps run while the guest restarts.
        #[arg(long)]
        background: bool,
    },
    Migrate {
        /// The host whose nexuses the guest lands on.
        #[arg(long, value_name = "HOST")]
        to: Option<String>,
    },
    Timeouts {
        #[arg(value_name = "D|off")]
        timeout: CommandTimeout,
    },
    RestartMultipathd {
        /// With SIGKILL, so that it cannot clean up.
        #[arg(long)]
        kill: bool,
    },
    #[command(subcommand)]
    Disks(Disks),
    #[command(subcommand)]
    Maps(Maps),
    IscsiLogin(PortNames),
    IscsiLogout(PortNames),
    Put(Transfer),
    #[command(mut_arg("file", |arg| arg.index(2)), mut_arg("guest", |arg| arg.index(1)))]
    Get(Transfer),
}

/// A file or folder on this machine, and its copy in a guest.
#[derive(Debug, Clone, PartialEq, Args)]
pub struct Transfer {
    #[arg(value_name = "FILE", index = 1)]
    pub file: PathBuf,
    #[arg(value_name = "GUEST-PATH", index = 2, value_parser = absolute_path)]
    pub guest: String,
}

#[derive(Debug, Clone, PartialEq, Args)]
pub struct PortNames {
    /// Ports or controllers.
    #[arg(value_name = "NAME", required = true)]
    pub names: Vec<String>,
}

impl PortNames {
    pub fn ports(&self, topology: &Topology) -> Result<Vec<PortId>, String> {
        topology.all_ports_named(&self.names).map_err(|error| error.to_string())
    }
}

/// Each with a space before it.
impl fmt::Display for PortNames {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.names.iter().try_for_each(|name| write!(f, " {}", shell_word(name)))
    }
}

#[derive(Debug, Clone, Default, PartialEq, Args)]
pub struct GuestCommand {
    #[arg(long, value_name = "D", conflicts_with = "background")]
    pub within: Option<Span>,
    #[arg(long)]
    pub background: bool,
    #[arg(long, value_name = "D")]
    pub timeout: Option<Span>,
    /// Any exit status will do.
    #[arg(long, conflicts_with = "background")]
    pub may_fail: bool,
    /// With its here-documents, on further lines.
    #[arg(skip)]
    pub command: String,
    /// The step that the command stands for.
    #[arg(skip)]
    pub shorthand: Option<Box<Shorthand>>,
}

#[derive(Debug, Clone, PartialEq, Subcommand)]
pub enum Load {
    Start {
        #[command(flatten)]
        target: LoadTarget,
        /// The data of an image LUN may be destroyed.
        #[arg(long)]
        overwrite: bool,
        /// Every write must be refused.
        #[arg(long, conflicts_with = "file")]
        fenced: bool,
    },
    Check(LoadTarget),
    Stop(LoadTarget),
    /// The workload meets an I/O error, and ends.
    ExpectError {
        #[command(flatten)]
        target: LoadTarget,
        #[arg(long, value_name = "D")]
        within: Option<Span>,
    },
}

/// With neither field, `load start` takes LUN 0, and `check` and `stop` take every workload.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord, Args)]
pub struct LoadTarget {
    #[arg(long, value_name = "N", conflicts_with = "file")]
    pub lun: Option<LunId>,
    #[arg(long, value_name = "PATH", value_parser = guest_path)]
    pub file: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Subcommand)]
pub enum HostExpect {
    Paths {
        #[arg(long, value_name = "N")]
        lun: Option<LunId>,
        #[arg(long, value_name = "D")]
        within: Option<Span>,
        /// The claims must hold for this long: from now, or with `within` from when they first do.
        #[arg(long = "for", value_name = "D")]
        duration: Option<Span>,
        #[arg(value_name = "CLAIM", required = true)]
        claims: Vec<Claim>,
    },
    Maps {
        #[arg(long, value_name = "D")]
        within: Option<Span>,
    },
    Log {
        #[arg(long, value_name = "D")]
        within: Option<Span>,
        #[arg(value_name = "REGEX")]
        pattern: Pattern,
    },
    #[command(subcommand)]
    No(ExpectNo),
    /// The guest restarts by itself.
    Reboot {
        /// How long it may take to go down. Its boot then has the usual time.
        #[arg(long, value_name = "D")]
        within: Option<Span>,
    },
}

#[derive(Debug, Clone, PartialEq, Subcommand)]
pub enum ExpectNo {
    Log {
        #[arg(long = "for", value_name = "D")]
        duration: Option<Span>,
        #[arg(value_name = "REGEX")]
        pattern: Pattern,
    },
}

#[derive(Debug, Clone, PartialEq, Subcommand)]
pub enum Allow {
    Log {
        #[arg(value_name = "REGEX")]
        pattern: Pattern,
    },
    Reboot,
}

#[derive(Debug, Clone, PartialEq, Args)]
pub struct MultipathConf {
    /// Keys and values in turn.
    #[arg(value_name = "KEY VALUE", required = true, allow_negative_numbers = true)]
    pub words: Vec<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum CommandTimeout {
    /// Linux takes a disk's timeout in whole seconds.
    Seconds(u16),
    Off,
}

impl HostStep {
    /// Whether the step goes through QEMU's monitor as well as the guest's agent.
    pub fn needs_monitor(&self) -> bool {
        matches!(self.action, HostAction::Reboot { hard: true, .. } | HostAction::Timeouts { .. })
    }
}

impl HostExpect {
    /// How long the expectation waits, at most.
    pub fn window(&self) -> Span {
        let (within, seconds) = match self {
            Self::Paths { within, duration: Some(_), .. } => (within, 0),
            Self::No(_) => (&None, 0),
            Self::Paths { within, .. } | Self::Maps { within } | Self::Reboot { within } => {
                (within, 60)
            }
            Self::Log { within, .. } => (within, 30),
        };
        within.unwrap_or(Span(Duration::from_secs(seconds)))
    }
}

impl Load {
    /// How long `load expect-error` waits, unless it says.
    pub const ERROR_WITHIN: Span = Span(Duration::from_secs(60));
}

impl GuestCommand {
    /// Whether the command has a word that can restart its guest or power it off.
    pub fn may_restart(&self) -> bool {
        let command = self.command.replace("multipathd shutdown", "");
        let words = ["reboot", "poweroff", "shutdown", "halt", "kexec", "echo b "];
        self.shorthand.is_none() && words.iter().any(|word| command.contains(word))
    }
}

impl LoadTarget {
    /// The target of a `load start`.
    pub fn or_lun_0(&self) -> Self {
        Self { lun: self.lun.or(self.file.is_none().then_some(LunId(0))), file: self.file.clone() }
    }

    /// Whether a `load check` or `load stop` of this target covers the workload on `started`.
    pub fn covers(&self, started: &Self) -> bool {
        self == started || *self == Self::default()
    }
}

fn guest_path(text: &str) -> Result<String, String> {
    if text.starts_with('/') && !text.ends_with('/') && !text.contains(char::is_control) {
        Ok(text.to_owned())
    } else {
        Err("give the whole path of a file in the guest, such as /mnt/load".to_owned())
    }
}

fn absolute_path(text: &str) -> Result<String, String> {
    if text.starts_with('/') && !text.contains(char::is_control) {
        Ok(text.to_owned())
    } else {
        Err("give a whole path in the guest, such as /root/data".to_owned())
    }
}

impl MultipathConf {
    pub fn settings(&self) -> impl Iterator<Item = (&str, &str)> {
        self.words.chunks_exact(2).map(|pair| (pair[0].as_str(), pair[1].as_str()))
    }

    /// Which keys and values exist depends on the guest's multipath-tools, which is asked later.
    pub fn check(&self) -> Result<(), String> {
        let is_key = |key: &str| {
            key.starts_with(|c: char| c.is_ascii_lowercase())
                && key.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
        };
        if let Some(key) = self.words.iter().step_by(2).find(|key| !is_key(key)) {
            return Err(format!(
                "{key:?} is not a key of multipath.conf; write `multipath-conf KEY VALUE`, with quotes around a value of several words"
            ));
        }
        if let [key] = self.words.chunks_exact(2).remainder() {
            return Err(format!("`multipath-conf` needs a value for {key}"));
        }
        let is_bad = |value: &str| value.contains(|c: char| c == '"' || c.is_control());
        match self.settings().find(|(_, value)| is_bad(value)) {
            Some((key, _)) => Err(format!("the value of {key} has a quote or a control character")),
            None => Ok(()),
        }
    }
}

impl FromStr for CommandTimeout {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text == "off" {
            return Ok(Self::Off);
        }
        match text.parse::<Span>().map(|span| (span.0.as_secs(), span.0.subsec_nanos())) {
            Ok((seconds @ 1..=3600, 0)) => Ok(Self::Seconds(seconds as u16)),
            _ => Err("write `off`, or whole seconds from 1s to 1h, as Linux counts them".into()),
        }
    }
}

impl fmt::Display for HostStep {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let host = option("--host", &self.host);
        match &self.action {
            HostAction::Guest(guest) => {
                let GuestCommand { within, background, timeout, may_fail, command, shorthand } =
                    guest;
                let options = [
                    host,
                    flag("--background", *background),
                    flag("--may-fail", *may_fail),
                    option("--within", within),
                    option("--timeout", timeout),
                ]
                .concat();
                match shorthand {
                    Some(step) => write!(f, "{step}{options}"),
                    None => write!(
                        f,
                        "guest{options}{} {command}",
                        flag("--", command.starts_with(DASHES))
                    ),
                }
            }
            HostAction::Load(Load::Start { target, overwrite, fenced }) => {
                let (overwrite, fenced) =
                    (flag("--overwrite", *overwrite), flag("--fenced", *fenced));
                write!(f, "load start{host}{target}{overwrite}{fenced}")
            }
            HostAction::Load(Load::Check(target)) => write!(f, "load check{host}{target}"),
            HostAction::Load(Load::Stop(target)) => write!(f, "load stop{host}{target}"),
            HostAction::Load(Load::ExpectError { target, within }) => {
                write!(f, "load expect-error{host}{target}{}", option("--within", within))
            }
            HostAction::Expect(HostExpect::No(ExpectNo::Log { duration, pattern })) => {
                write!(f, "expect no log{host}{} {pattern}", option("--for", duration))
            }
            HostAction::Expect(HostExpect::Paths { lun, within, duration, claims }) => {
                let (lun, within) = (option("--lun", lun), option("--within", within));
                write!(f, "expect paths{host}{lun}{within}{}", option("--for", duration))?;
                claims.iter().try_for_each(|claim| write!(f, " {claim}"))
            }
            HostAction::Expect(HostExpect::Maps { within }) => {
                write!(f, "expect maps{host}{}", option("--within", within))
            }
            HostAction::Expect(HostExpect::Log { within, pattern }) => {
                write!(f, "expect log{host}{} {pattern}", option("--within", within))
            }
            HostAction::Expect(HostExpect::Reboot { within }) => {
                write!(f, "expect reboot{host}{}", option("--within", within))
            }
            HostAction::Allow(Allow::Reboot) => write!(f, "allow reboot{host}"),
            HostAction::Allow(Allow::Log { pattern }) => write!(f, "allow log{host} {pattern}"),
            HostAction::MultipathConf(MultipathConf { words }) => {
                write!(f, "multipath-conf{host}")?;
                words.iter().try_for_each(|word| write!(f, " {}", shell_word(word)))
            }
            HostAction::Reboot { hard, background } => write!(
                f,
                "reboot{host}{}{}",
                flag("--hard", *hard),
                flag("--background", *background)
            ),
            HostAction::Migrate { to } => write!(f, "migrate{host}{}", option("--to", to)),
            HostAction::Timeouts { timeout: CommandTimeout::Seconds(seconds) } => {
                write!(f, "timeouts{host} {seconds}s")
            }
            HostAction::Timeouts { timeout: CommandTimeout::Off } => {
                write!(f, "timeouts{host} off")
            }
            HostAction::RestartMultipathd { kill } => {
                write!(f, "restart-multipathd{host}{}", flag("--kill", *kill))
            }
            HostAction::IscsiLogin(names) => write!(f, "iscsi-login{host}{names}"),
            HostAction::IscsiLogout(names) => write!(f, "iscsi-logout{host}{names}"),
            HostAction::Put(Transfer { file, guest }) => {
                write!(f, "put{host} {} {}", shell_word(&file.to_string_lossy()), shell_word(guest))
            }
            HostAction::Get(Transfer { file, guest }) => {
                write!(f, "get{host} {} {}", shell_word(guest), shell_word(&file.to_string_lossy()))
            }
            HostAction::Disks(change) => {
                write!(f, "disks {}{host}", change.word())?;
                change.named().map_or(Ok(()), |named| named.fmt(f))
            }
            HostAction::Maps(change) => {
                write!(f, "maps {}{host}{}", change.word(), change.options())
            }
        }
    }
}

/// As options, each with a space before it.
impl fmt::Display for LoadTarget {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let file = self.file.as_deref().map(shell_word);
        write!(f, "{}{}", option("--lun", &self.lun), option("--file", &file))
    }
}
