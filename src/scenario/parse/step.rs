//! What one line of a scenario asks for.

use std::fmt;
use std::time::Duration;

use clap::Subcommand;

use super::admin_step::Maps;
use super::host_step::{Allow, ExpectNo, GuestCommand, HostAction, HostExpect, HostStep, Load};
use crate::config::{HostId, Topology, UnknownName};
use crate::control::{Expect, Fault, FaultRule, LunAction, Verb};
use crate::scsi::protection::Protection;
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
    /// Under `run --hold`, the run stays up as a lab here.
    Pause,
    #[command(skip)]
    Host(HostStep),
    Unplug {
        nexus: String,
    },
    Plug {
        nexus: String,
    },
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
            Self::Host(step) => {
                matches!(
                    step.action,
                    HostAction::Reboot { .. }
                        | HostAction::Migrate { .. }
                        | HostAction::RestartMultipathd { .. }
                        | HostAction::Disks(_)
                        | HostAction::Maps(_)
                        | HostAction::IscsiLogin(_)
                        | HostAction::IscsiLogout(_)
                )
            }
            other => matches!(other, Self::Unplug { .. } | Self::Plug { .. }),
        }
    }

    /// Whether the step watches for a set time, in which nothing may stand still.
    pub fn watches(&self) -> bool {
        match self {
            Self::Host(HostStep { action: HostAction::Expect(expect), .. }) => matches!(
                expect,
                HostExpect::Paths { duration: Some(_), .. }
                    | HostExpect::No(ExpectNo::Log { duration: Some(_), .. })
            ),
            other => matches!(
                other,
                Self::Sleep { .. } | Self::Array(Verb::Expect(Expect::Quiet { .. }))
            ),
        }
    }

    pub fn may_make_io(&self) -> bool {
        let Self::Host(HostStep { action, .. }) = self else { return false };
        matches!(action, HostAction::Guest(_) | HostAction::Load(Load::Start { .. }))
    }

    pub fn added_rule(&self) -> Option<&FaultRule> {
        match self {
            Self::Array(Verb::Fault(Fault::Add(rule))) => Some(rule),
            _ => None,
        }
    }

    /// Whether the step can be taken at a time that only the host decides.
    pub fn suits_on_hit(&self) -> bool {
        !matches!(self, Self::Repeat { .. } | Self::End | Self::Pause)
            && !self.is_in_background()
            && self.added_rule().is_none()
    }

    pub fn is_in_background(&self) -> bool {
        match self {
            Self::Host(HostStep { action: HostAction::Guest(guest), .. }) => guest.background,
            Self::Host(HostStep { action: HostAction::Reboot { background, .. }, .. }) => {
                *background
            }
            _ => false,
        }
    }

    pub fn adds_protection(&self) -> bool {
        let Self::Array(Verb::Lun(LunAction::Add { protection, .. })) = self else { return false };
        protection.is_some_and(|kind| kind != Protection::None)
    }

    /// Whether the step only looks or waits, so that the others mean the same without it.
    pub fn only_observes(&self) -> bool {
        match self {
            Self::Array(verb) => matches!(verb, Verb::Expect(_) | Verb::Fault(Fault::List { .. })),
            Self::Host(HostStep { action, .. }) => match action {
                HostAction::Expect(expect) => !matches!(expect, HostExpect::Reboot { .. }),
                other => matches!(other, HostAction::Load(Load::Check(_))),
            },
            other => {
                matches!(
                    other,
                    Self::Status { .. } | Self::Events { .. } | Self::Sleep { .. } | Self::Pause
                )
            }
        }
    }

    /// Whether a checkpoint after the step can hold all that it leaves behind.
    pub fn can_be_saved(&self) -> bool {
        match self {
            Self::Host(HostStep { action: HostAction::Guest(guest), .. }) => {
                !guest.background && !guest.may_restart()
            }
            Self::Array(verb) => !matches!(verb, Verb::Fault(Fault::Add(_)) | Verb::Trace { .. }),
            other => !other.migrates() && !matches!(other, Self::Unplug { .. } | Self::Plug { .. }),
        }
    }

    /// Gives the host that much longer, if the step waits for it or limits its pauses.
    pub fn allow_delay(&mut self, delay: Duration) {
        let longer = |span: Span| Span(span.0.saturating_add(delay));
        match self {
            Self::Array(Verb::Expect(expect)) => {
                let window = longer(expect.window());
                match expect {
                    Expect::Gap { under, .. } => *under = longer(*under),
                    Expect::Quiet { .. } => {}
                    Expect::Io { within, .. }
                    | Expect::Nexus { within, .. }
                    | Expect::Hits { within, .. }
                    | Expect::Event { within, .. }
                    | Expect::Keys { within, .. }
                    | Expect::Reservation { within, .. } => *within = Some(window),
                }
            }
            Self::Host(HostStep { action: HostAction::Expect(expect), .. }) => {
                let window = longer(expect.window());
                match expect {
                    HostExpect::No(_) => {}
                    HostExpect::Paths { within, .. }
                    | HostExpect::Maps { within }
                    | HostExpect::Log { within, .. }
                    | HostExpect::Reboot { within } => *within = Some(window),
                }
            }
            Self::Host(HostStep {
                action: HostAction::Load(Load::ExpectError { within, .. }),
                ..
            }) => {
                *within = Some(longer(within.unwrap_or(Load::ERROR_WITHIN)));
            }
            Self::Host(HostStep {
                action: HostAction::Maps(Maps::Flush(some) | Maps::Resize(some)),
                ..
            }) => {
                some.within = Some(longer(some.within.unwrap_or(Maps::WITHIN)));
            }
            Self::Host(HostStep { action: HostAction::Guest(guest), .. }) => {
                (guest.within, guest.timeout) =
                    (guest.within.map(longer), guest.timeout.map(longer));
            }
            _ => {}
        }
    }

    pub fn guest_mut(&mut self) -> Option<&mut GuestCommand> {
        match self {
            Self::Host(HostStep { action: HostAction::Guest(guest), .. }) => Some(guest),
            _ => None,
        }
    }

    pub fn migrates(&self) -> bool {
        matches!(self, Self::Host(HostStep { action: HostAction::Migrate { .. }, .. }))
    }

    /// Finds the mistakes that show in the line alone.
    pub(super) fn check(&self) -> Result<(), String> {
        match self {
            Self::Array(verb) => verb.check(),
            Self::Host(HostStep { action: HostAction::MultipathConf(conf), .. }) => conf.check(),
            _ => Ok(()),
        }
    }

    pub(super) fn has_pattern(&self) -> bool {
        let Self::Host(HostStep { action, .. }) = self else { return false };
        matches!(
            action,
            HostAction::Allow(Allow::Log { .. })
                | HostAction::Expect(HostExpect::Log { .. } | HostExpect::No(_))
        )
    }

    /// The host whose guest or QEMU the step needs.
    pub fn host(&self, topology: &Topology) -> Result<Option<HostId>, UnknownName> {
        Ok(match self {
            Self::Host(HostStep { host, action }) => {
                let host = host.as_ref().map_or(Ok(HostId(0)), |name| topology.host(name))?;
                Some(host).filter(|_| !matches!(action, HostAction::Allow(_)))
            }
            Self::Unplug { nexus } | Self::Plug { nexus } => {
                Some(topology.host_of(topology.nexus(nexus)?))
            }
            _ => None,
        })
    }

    /// The shell command of a `guest` step.
    pub fn guest_command(&self) -> Option<&str> {
        match self {
            Self::Host(HostStep { action: HostAction::Guest(guest), .. }) => Some(&guest.command),
            _ => None,
        }
    }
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
            Self::Pause => f.write_str("pause"),
            Self::Host(step) => step.fmt(f),
            Self::Unplug { nexus } => write!(f, "unplug {nexus}"),
            Self::Plug { nexus } => write!(f, "plug {nexus}"),
        }
    }
}
