//! What can be checked of a verb before it is sent, so that a scenario fails before its first line.

use super::verb::{Expect, Fault, FaultRule, LunAction, Reset, Verb};
use crate::config::{LunId, Topology, UnknownName, check_size};

impl Verb {
    /// Finds the mistakes that show without an array.
    pub fn check(&self) -> Result<(), String> {
        /// Bounds what a client can put in the event log.
        const MAX_LABEL: usize = 256;
        match self {
            Self::NextStpg(change) if change.wait => {
                Err("next-stpg begins no transition, so it has none to --wait for".into())
            }
            Self::Mark { label: Some(label) } if label.len() > MAX_LABEL => {
                Err(format!("a label can have up to {MAX_LABEL} bytes, not {}", label.len()))
            }
            Self::Lun(LunAction::Add { size: Some(size), .. } | LunAction::Resize { size, .. }) => {
                check_size(size.0, 512)
            }
            Self::Lun(LunAction::Add { image: Some(image), .. }) if image.to_str().is_none() => {
                Err(format!(
                    "{}: the control protocol cannot carry a path that is not UTF-8",
                    image.display()
                ))
            }
            _ => Ok(()),
        }
    }

    /// Checks every controller, port, host and nexus that the verb names.
    pub fn check_names(&self, topology: &Topology) -> Result<(), UnknownName> {
        match self {
            Self::State { controller: name, .. }
            | Self::Prefer { controller: name, .. }
            | Self::Controller { controller: name, .. }
            | Self::Failover { to: Some(name), .. }
            | Self::Lun(LunAction::Add { owner: Some(name), .. }) => {
                topology.controller(name).map(drop)
            }
            Self::Port { port, .. } | Self::Lag { port, .. } => topology.port(port).map(drop),
            Self::Link { nexus, .. }
            | Self::Reset(Reset::Nexus { nexus, .. })
            | Self::Expect(Expect::Nexus { nexus, .. }) => topology.nexus(nexus).map(drop),
            Self::Fault(Fault::Add(FaultRule { at, .. }))
            | Self::Attention { at, .. }
            | Self::Expect(Expect::Gap { at, .. }) => topology.place(at.on.as_deref()).map(drop),
            Self::Expect(Expect::Io { on, .. } | Expect::Quiet { on, .. }) => {
                topology.place(Some(on)).map(drop)
            }
            _ => Ok(()),
        }
    }

    /// The LUN that must exist for the verb to work, if it names one.
    pub fn existing_lun(&self) -> Option<LunId> {
        match self {
            Self::State { change, .. }
            | Self::Failover { change, .. }
            | Self::Failback(change)
            | Self::NextStpg(change) => change.lun,
            Self::Fault(Fault::Add(FaultRule { at, .. }))
            | Self::Attention { at, .. }
            | Self::Expect(Expect::Gap { at, .. }) => at.lun,
            Self::Prefer { lun, .. }
            | Self::Expect(Expect::Io { lun, .. } | Expect::Quiet { lun, .. }) => *lun,
            Self::Reset(Reset::Lun { lun })
            | Self::Lun(LunAction::Remove { lun, .. } | LunAction::Resize { lun, .. }) => {
                Some(*lun)
            }
            _ => None,
        }
    }
}
