//! What a scenario runs on: an array and its guests, either private ones that are started for it
//! or ones that are running already.

use std::collections::BTreeSet;
use std::sync::atomic::AtomicBool;
use std::sync::{Mutex, MutexGuard};
use std::time::Duration;

use super::private::Private;
use crate::clock::{Clock, Deadline};
use crate::config::{HostId, IscsiConfig, Topology};
use crate::control::{Dir, NexusStatus, Status};
use crate::failure::Failure;
use crate::qemu::{GUEST_STATES, Machine, Qmp};
use crate::scenario::host::{self, GivenSettings};
use crate::units::Span;
use crate::wait::{Cancel, locked, time_limit};

const DIAGNOSIS_LIMIT: Duration = Duration::from_secs(10);

#[derive(Debug, Clone, Copy, clap::Args)]
pub struct Limits {
    /// How long QEMU may take to start, and then its guest's agent to answer; with --image, 10m by default
    #[arg(long, value_name = "D", default_value = "3m")]
    #[arg(default_value_if("image", clap::builder::ArgPredicate::IsPresent, "10m"))]
    pub boot_timeout: Span,
    /// How long a guest command may run, and a background one after the last line
    #[arg(long, value_name = "D", default_value = "5m")]
    pub guest_timeout: Span,
    /// A guest whose agent is silent for this long has hung
    #[arg(long, value_name = "D", default_value = "30s")]
    pub agent_timeout: Span,
}

#[derive(Debug)]
pub struct Testbed {
    pub(super) dir: Dir,
    pub(super) topology: Topology,
    pub(super) limits: Limits,
    pub(super) given: GivenSettings,
    /// The time of the scenario's steps, and of the guests.
    pub(super) clock: Clock,
    /// The array as it was found or started.
    pub(super) initial: Status,
    /// One for each host.
    pub(super) machines: Vec<Machine>,
    /// For each host, the one whose machine its steps are for: itself, unless a guest migrates to it.
    pub(super) guests: Vec<HostId>,
    /// Set if a guest has been waited for already, in vain.
    pub(super) boot_deadline: Mutex<Option<Deadline>>,
    /// The hosts that have the runner's scripts.
    pub(super) installed: Mutex<BTreeSet<HostId>>,
    /// Whether its guests go on to another scenario, or outlive the run.
    pub(super) is_reused: bool,
    /// A scenario has left a guest in a state that would fail the next.
    pub(super) needs_new_guests: AtomicBool,
    private: Option<Private>,
}

impl Drop for Testbed {
    fn drop(&mut self) {
        for id in locked(&self.installed).iter().filter(|_| self.private.is_none()) {
            let Machine { host, agent, .. } = &self.machines[id.0];
            agent.iter().for_each(|agent| host::uninstall(host, agent, &self.topology));
        }
    }
}

impl Testbed {
    pub(super) fn of_private(
        private: Private,
        limits: Limits,
        machines: Vec<Machine>,
        guests: Vec<HostId>,
    ) -> Self {
        let mut testbed = Self::of_running(
            private.dir.clone(),
            limits,
            private.clock.clone(),
            private.initial.clone(),
            machines,
        );
        (testbed.private, testbed.guests, testbed.is_reused) = (Some(private), guests, false);
        testbed
    }

    pub(super) fn of_running(
        dir: Dir,
        limits: Limits,
        clock: Clock,
        initial: Status,
        machines: Vec<Machine>,
    ) -> Self {
        let (topology, installed) = (initial.topology(), Mutex::default());
        Self {
            dir,
            guests: topology.hosts().collect(),
            boot_deadline: Mutex::default(),
            topology,
            limits,
            given: GivenSettings::default(),
            clock,
            initial,
            machines,
            installed,
            is_reused: true,
            needs_new_guests: false.into(),
            private: None,
        }
    }

    /// Has each scenario that passes leave the guests fit for the next.
    pub fn shared(mut self, is_shared: bool) -> Self {
        self.is_reused = is_shared;
        self
    }

    /// Has each guest get these settings before a scenario's first step.
    pub fn with_settings(mut self, given: GivenSettings) -> Self {
        self.given = given;
        self
    }

    pub(super) fn is_private(&self) -> bool {
        self.private.is_some()
    }

    pub(super) fn is_built_in(&self) -> bool {
        self.private.as_ref().is_some_and(|private| private.is_built_in)
    }

    /// Present if the guests reach the array by iSCSI.
    pub(super) fn iscsi(&self) -> Option<&IscsiConfig> {
        self.private.as_ref()?.iscsi.as_ref()
    }

    pub(super) fn private(&self) -> Result<&Private, Failure> {
        self.private.as_ref().ok_or_else(|| Failure::mistake("this needs --vm or a QEMU command"))
    }

    /// Waits until `deadline` for a guest's agent, if it has one.
    pub(super) fn await_agent(
        &self,
        host: HostId,
        deadline: &Deadline,
        cancel: Cancel,
    ) -> Result<(), Failure> {
        let machine = &self.machines[host.0];
        match &machine.agent {
            Some(agent) if !agent.answers(deadline, cancel)? => Err(Failure::unfit(format!(
                "the guest agent of {} did not answer within {} (--boot-timeout); the guest must run qemu-guest-agent, or under --image have cloud-init and boot by BIOS, and RHEL 9 and later need a newer processor than QEMU's default, such as `-cpu max`{}",
                machine.host,
                self.limits.boot_timeout,
                machine.console_tail()
            ))),
            _ => Ok(()),
        }
    }

    /// How far a guest has run ahead of us since the last call, if the clock is simulated.
    pub(super) fn take_lead(&self) -> Option<Duration> {
        Some(self.private.as_ref()?.lockstep.as_ref()?.take_lead())
    }

    /// Fails if a QEMU has gone.
    pub(super) fn check(&self) -> Result<(), Failure> {
        match &self.private {
            Some(private) => private.check(),
            // A monitor that is in use is watched by its user.
            None => (self.machines.iter())
                .filter_map(|machine| machine.qmp.as_ref()?.try_lock().ok())
                .try_for_each(|qmp| qmp.check_open()),
        }
    }

    /// After `failure`: finds a QEMU that has ended, or is not running its guest.
    pub(super) fn diagnose(&self, failure: &Failure) -> Option<Failure> {
        let limit = time_limit(DIAGNOSIS_LIMIT);
        self.machines.iter().find_map(|Machine { host, qmp, .. }| {
            let cancel = || {
                super::interrupt::check()?;
                limit()
                    .map_err(|_| Failure::machinery(format!("the QEMU of {host} does not answer")))
            };
            let state = locked(qmp.as_ref()?).run_state(&cancel);
            match state {
                Ok(state) if GUEST_STATES.contains(&state.as_str()) => None,
                Ok(state) => Some(Failure::machinery(format!(
                    "the QEMU of {host} is not running its guest ({state}): {failure}"
                ))),
                Err(lost) => {
                    let ended =
                        self.private.as_ref().and_then(|it| it.processes.check_soon().err());
                    Some(ended.unwrap_or(lost))
                }
            }
        })
    }

    /// The monitor of the QEMU that has `nexus`, and that nexus.
    pub(super) fn monitor(
        &self,
        nexus: &str,
    ) -> Result<(MutexGuard<'_, Qmp>, &NexusStatus), Failure> {
        let nexus = self.topology.nexus(nexus)?;
        Ok((
            self.machines[self.guests[self.topology.host_of(nexus).0].0].monitor()?,
            &self.initial.nexuses[nexus.0],
        ))
    }
}
