//! The steps that have a meaning on only one transport, and those that have another on iSCSI.

use super::file::Scenario;
use super::host_step::{HostAction, HostStep, PortNames};
use super::step::Step;
use crate::config::{Topology, TransportKind, UnknownName};
use crate::control::{LinkAction, Outage, PortAction, Verb};
use crate::text::FileError;

impl Scenario {
    /// Refuses a line that means nothing to guests that are started on this transport.
    pub fn check_transport(&self, transport: TransportKind) -> Result<(), FileError> {
        self.all_lines().try_for_each(|line| match line.step.only_transport() {
            Some((only, why)) if only != transport => {
                Err(self
                    .error(line.number, format!("this step needs --transport {only}, as {why}")))
            }
            _ => Ok(()),
        })
    }
}

impl Step {
    /// The transport that the step needs, and why.
    fn only_transport(&self) -> Option<(TransportKind, &'static str)> {
        match self {
            Self::Array(
                Verb::Port {
                    action:
                        PortAction::Remove | PortAction::Offline(Outage { remove_after: Some(_), .. }),
                    ..
                }
                | Verb::Link {
                    action: LinkAction::Down(Outage { remove_after: Some(_), .. }), ..
                },
            ) => Some((
                TransportKind::Virtio,
                "an iSCSI target cannot remove a host's disks; there, use `iscsi-logout`",
            )),
            Self::Host(HostStep { action: HostAction::Migrate { to: Some(_) }, .. }) => {
                Some((TransportKind::Virtio, "an iSCSI initiator keeps its name wherever it runs"))
            }
            Self::Array(Verb::Portal { .. })
            | Self::Host(HostStep {
                action: HostAction::IscsiLogin(_) | HostAction::IscsiLogout(_),
                ..
            }) => Some((TransportKind::Iscsi, "virtio-scsi has no logins")),
            _ => None,
        }
    }

    /// What takes the step's place on iSCSI, where a session stands for an HBA.
    pub fn on_iscsi(&self, topology: &Topology) -> Result<Option<Self>, UnknownName> {
        let (nexus, action): (_, fn(_) -> _) = match self {
            Self::Unplug { nexus } => (topology.nexus(nexus)?, HostAction::IscsiLogout),
            Self::Plug { nexus } => (topology.nexus(nexus)?, HostAction::IscsiLogin),
            _ => return Ok(None),
        };
        let names = vec![topology.port_name(topology.port_of(nexus)).to_owned()];
        let host = Some(topology.host_name(topology.host_of(nexus)).to_owned());
        Ok(Some(Self::Host(HostStep { host, action: action(PortNames { names }) })))
    }
}
