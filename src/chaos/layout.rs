//! What chaos needs to know about an array, whether from its config or from its status.

use crate::config::{ArrayChoice, Backing, ControllerId, HostId, LunId, Topology, TransportKind};
use crate::control::{AccessState, Error, GroupState, LunStatus, Status};
use crate::scenario::Scenario;
use crate::scsi::alua::AluaMode;

#[derive(Debug, Clone)]
pub struct Layout {
    pub(super) topology: Topology,
    pub(super) alua: AluaMode,
    pub(super) passive: AccessState,
    /// A host can move ownership, by SET TARGET PORT GROUPS or `follow_io`, so a scenario cannot
    /// know which controller owns a LUN.
    pub(super) owner_is_unpredictable: bool,
    pub(super) luns: Vec<Lun>,
    /// The scenario's `preset` line and `config` block.
    pub(super) header: String,
    pub(super) is_serving: bool,
    pub(super) is_iscsi: bool,
}

#[derive(Debug, Clone)]
pub(super) struct Lun {
    pub id: LunId,
    /// Its configured owner.
    pub home: ControllerId,
    /// It is in a LUN group, whose members change state together.
    pub grouped: bool,
    pub hosts: Vec<HostId>,
    /// The size of a writable memory LUN, which a workload may overwrite; otherwise 0.
    pub scratch_size: u64,
}

fn refusal(lun: LunId) -> String {
    format!("chaos needs LUN {lun} under its own number on all ports, and without segments")
}

impl Layout {
    pub fn configured(choice: &ArrayChoice) -> Result<Self, Error> {
        let config = choice.config(&[])?;
        let uneven =
            config.luns.iter().find(|it| it.ports.is_some() || it.segment_blocks.is_some());
        uneven.map_or(Ok(()), |lun| Err(Error::usage(refusal(lun.id))))?;
        let header = Scenario::default().array_lines(choice)?;
        let luns = config.luns.iter().map(|lun| Lun {
            id: lun.id,
            home: lun.owner,
            grouped: lun.group.is_some(),
            hosts: lun.hosts.clone().unwrap_or_else(|| config.topology.hosts().collect()),
            scratch_size: match lun.backing {
                Backing::Memory(size) if !lun.read_only => size,
                _ => 0,
            },
        });
        Ok(Self {
            luns: luns.collect(),
            alua: config.alua,
            passive: config.passive,
            owner_is_unpredictable: config.alua.explicit() || config.follow_io.is_some(),
            topology: config.topology,
            header,
            is_serving: false,
            is_iscsi: false,
        })
    }

    pub fn on(self, transport: TransportKind) -> Self {
        Self { is_iscsi: transport == TransportKind::Iscsi, ..self }
    }

    /// Replaces the configured topology, modes and LUNs with a serving array's.
    pub fn serving(self, status: &Status) -> Result<Self, Error> {
        let uneven =
            status.luns.iter().find(|it| it.mappings.is_some() || it.segment_size.is_some());
        uneven.map_or(Ok(()), |lun| Err(Error::refused(refusal(lun.id))))?;
        let topology = status.topology();
        let owner_is_unpredictable = self.owner_is_unpredictable || status.alua.explicit();
        let as_configured = |lun: &LunStatus| {
            lun.owner == lun.home
                && lun.states.iter().all(|(controller, &state)| {
                    let is_optimized = *controller == lun.home || status.alua == AluaMode::None;
                    state
                        == if is_optimized { GroupState::Optimized } else { status.passive.into() }
                })
        };
        let is_healthy = status.ports.iter().all(|port| port.online)
            && status.nexuses.iter().all(|nexus| nexus.link)
            && status.faults.iter().all(|rule| !rule.active)
            && (owner_is_unpredictable || status.luns.iter().all(as_configured));
        if !is_healthy {
            return Err(Error::refused(
                "chaos starts from a healthy array: clear its faults, bring back its paths and fail back first",
            ));
        }
        let luns = status.luns.iter().map(|lun| {
            Ok(Lun {
                id: lun.id,
                home: topology.controller(&lun.home)?,
                grouped: lun.group.is_some(),
                hosts: lun
                    .hosts
                    .iter()
                    .map(|host| topology.host(host))
                    .collect::<Result<_, _>>()?,
                scratch_size: if lun.image.is_none() && !lun.read_only { lun.size } else { 0 },
            })
        });
        let luns = luns.collect::<Result<_, Error>>()?;
        Ok(Self {
            luns,
            alua: status.alua,
            passive: status.passive,
            owner_is_unpredictable,
            topology,
            is_serving: true,
            ..self
        })
    }

    pub(super) fn luns_of(&self, host: HostId) -> impl Iterator<Item = &Lun> + Clone {
        self.luns.iter().filter(move |lun| lun.hosts.contains(&host))
    }

    /// The configured owner of each LUN.
    pub(super) fn homes(&self) -> Vec<ControllerId> {
        self.luns.iter().map(|lun| lun.home).collect()
    }

    /// The hosts that see a LUN.
    pub(super) fn hosts(&self) -> impl Iterator<Item = HostId> {
        self.topology.hosts().filter(|&host| self.luns_of(host).next().is_some())
    }

    /// Whether a host can do I/O through a controller that is not the owner.
    pub(super) fn passive_serves(&self) -> bool {
        match self.passive {
            AccessState::Optimized | AccessState::NonOptimized => true,
            AccessState::Standby if self.alua.explicit() => true,
            _ => self.alua == AluaMode::None,
        }
    }
}
