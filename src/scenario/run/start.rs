//! Starting a private array and its guests: by a boot, or from the checkpoint of an earlier one.

use std::fs::{self, File};
use std::io;
use std::sync::Arc;

use sha2::{Digest, Sha256};

use super::private::{Launch, Mobility, Private};
use super::testbed::{Limits, Testbed};
use crate::config::{Backing, Config, HostId, Place, TransportKind};
use crate::failure::Failure;
use crate::qemu::{Agent, Checkpoint, Checkpoints, Console, Machine};
use crate::scenario::host;
use crate::scenario::parse::Scenario;
use crate::server::Origin;
use crate::text::hex;
use crate::wait::{Cancel, locked};

/// All that a start needs.
pub struct Start<'a> {
    pub scenario: &'a Scenario,
    pub config: Config,
    pub launch: &'a Launch,
    pub seed: u64,
    pub limits: Limits,
    pub cancel: Cancel<'a>,
}

impl Start<'_> {
    pub fn testbed(&self) -> Result<Testbed, Failure> {
        let Some(checkpoints) = &self.launch.checkpoints else { return self.boot() };
        if let Some(why) = self.obstacle()? {
            log::info!("no checkpoint serves, as {why}");
            return self.boot();
        }
        let key = self.key();
        let (error, is_whole) = match checkpoints.open(&key) {
            Ok(Some(checkpoint)) => match self.restore(&checkpoint) {
                Ok(testbed) => return Ok(testbed),
                Err(error) => ((self.cancel)().map(|()| Some(error))?, checkpoint.is_whole()),
            },
            Ok(None) => (None, true),
            Err(error) => (Some(Failure::machinery(error)), false),
        };
        match error {
            // This machine may be at fault, as with a full temporary folder. A new one replaces it.
            Some(error) if is_whole => log::info!("the checkpoint {key} is not used: {error}"),
            Some(error) => {
                log::info!("the checkpoint {key} is dropped: {error}");
                checkpoints.remove(&key);
            }
            None => {}
        }
        let testbed = match self.launch(Mobility::Checkpoint, None) {
            Ok(testbed) => testbed,
            Err(error) => {
                (self.cancel)()?;
                log::info!("no checkpoint serves, as {error}");
                return self.boot();
            }
        };
        // A guest that does not boot is left for the runner to report, with its console.
        match self.save(&testbed, checkpoints, &key) {
            Ok(()) => log::info!("the guests are saved as the checkpoint {key}"),
            Err(error) => log::info!("no checkpoint is saved, as {error}"),
        }
        Ok(testbed)
    }

    fn boot(&self) -> Result<Testbed, Failure> {
        let mobility = if self.scenario.migrates() { Mobility::Migration } else { Mobility::None };
        self.launch(mobility, None)
    }

    /// Why a checkpoint could give another verdict than a boot.
    pub(super) fn obstacle(&self) -> Result<Option<String>, Failure> {
        let (config, topology) = (&self.config, &self.config.topology);
        let has_image = config.luns.iter().any(|lun| matches!(lun.backing, Backing::Image(_)));
        if has_image || self.launch.root_image.is_some() {
            return Ok(Some("a LUN is an image, whose data it would not hold".to_owned()));
        }
        // The runner waits for every guest that it has to log in, or to give settings.
        let waits = self.launch.transport == TransportKind::Iscsi || !self.launch.given.is_empty();
        let guests = self.scenario.guests(topology)?.into_iter();
        let mut guests = guests.filter(|_| !waits);
        Ok(guests.find(|&guest| !self.scenario.needs(guest, topology).guest).map(|guest| {
            format!("no step is for {}, so the steps run while it boots", topology.host_name(guest))
        }))
    }

    /// A digest of whatever could change a guest. The built-in one's folder, which the command
    /// names, is itself named after its kernel, packages and overlays.
    pub(super) fn key(&self) -> String {
        let Launch { command, has_network, .. } = self.launch;
        let guests = self.scenario.guests(&self.config.topology).ok();
        let variables = ["VHOST_ALUA_ACCEL", "VHOST_ALUA_QEMU"].map(std::env::var_os);
        let program =
            fs::metadata("/proc/self/exe").and_then(|it| Ok((it.len(), it.modified()?))).ok();
        let t10_pi = self.scenario.adds_protection();
        let inputs =
            (command.inputs(), has_network, t10_pi, &self.config, guests, variables, program);
        hex(&Sha256::digest(format!("{inputs:?}"))[..12])
    }

    /// The guests are running unless they are to come from a checkpoint.
    fn launch(
        &self,
        mobility: Mobility,
        saved: Option<(&Checkpoint, Origin)>,
    ) -> Result<Testbed, Failure> {
        let (checkpoint, origin) = saved.unzip();
        let origin = origin.unwrap_or(Origin::Boot(Vec::new()));
        let mut private =
            Private::new(self.config.clone(), self.launch, self.seed, mobility, origin)?;
        if self.scenario.adds_protection() {
            private.command.add_t10_pi();
        }
        let (hosts, processes) = (&private.initial.hosts, &private.processes);
        let guests = self.scenario.guests(&self.config.topology)?;
        let mut started = Vec::new();
        for (index, host) in
            hosts.iter().enumerate().filter(|(index, _)| guests[*index].0 == *index)
        {
            let console = Arc::<Console>::default();
            checkpoint
                .map(|it| unpack(it, host, &private, &console))
                .transpose()
                .map_err(Failure::machinery)?;
            started.push((
                index,
                private.start_qemu(index, host, checkpoint.is_some(), &console)?,
                console,
            ));
        }
        let cancel = &|| (self.cancel)().and_then(|()| private.check());
        let mut machines: Vec<_> =
            hosts.iter().map(|host| Machine::new(host, None, None)).collect();
        let mut disks = Vec::new();
        let connected = started.into_iter().try_for_each(|(index, qemu, console)| {
            let host = &hosts[index];
            let (mut qmp, own) = private.connect(&qemu, self.limits.boot_timeout, cancel)?;
            let agent = Agent::connect(
                &private.socket(qemu.number, "agent"),
                host,
                private.clock.clone(),
                self.limits.agent_timeout.0,
            )?;
            if let Some(checkpoint) = checkpoint {
                let saved_by =
                    checkpoint.read(&format!("{host} qemu")).map_err(Failure::machinery)?;
                if saved_by != qmp.identity(cancel)?.as_bytes() {
                    return Err(Failure::machinery("another QEMU or processor has saved it"));
                }
                let send = |stream| checkpoint.copy(&format!("{host} state"), stream);
                qmp.load(&private.socket(qemu.number, "state"), send, cancel)?;
            } else if qmp.run_state(cancel)? == "prelaunch" {
                qmp.run("cont", cancel)?;
            }
            machines[index] = Machine::new(host, Some(agent), Some(qmp));
            machines[index].console = Some(console);
            machines[index].is_restored = checkpoint.is_some().into();
            disks.push(own);
            Ok(())
        });
        connected.map_err(|error| processes.check_soon().err().unwrap_or(error))?;
        private.disks = disks;
        let testbed = Testbed::of_private(private, self.limits, machines, guests);
        Ok(testbed.with_settings(self.launch.given.clone()))
    }

    /// Loads saved guests beside their array, and lets them run.
    pub(super) fn resume(
        &self,
        checkpoint: &Checkpoint,
        origin: Origin,
    ) -> Result<Testbed, Failure> {
        let testbed = self.launch(Mobility::Checkpoint, Some((checkpoint, origin)))?;
        tell_all(&testbed, "cont", &|| (self.cancel)().and_then(|()| testbed.check()))?;
        Ok(testbed)
    }

    fn restore(&self, checkpoint: &Checkpoint) -> Result<Testbed, Failure> {
        let luns = checkpoint.read("array").and_then(|bytes| Ok(serde_json::from_slice(&bytes)?));
        let testbed = self.resume(checkpoint, Origin::Boot(luns.map_err(Failure::machinery)?))?;
        let cancel = &|| (self.cancel)().and_then(|()| testbed.check());
        for (_, machine, agent) in guests(&testbed) {
            host::set_clock(&machine.host, agent, &testbed.topology, cancel)?;
        }
        log::info!("the guests start from a checkpoint");
        Ok(testbed)
    }

    /// Waits for the guests to boot, saves them with the array, and lets them run on.
    fn save(&self, testbed: &Testbed, checkpoints: &Checkpoints, key: &str) -> Result<(), Failure> {
        let private = testbed.private()?;
        private.check_can_be_saved()?;
        let cancel = &|| (self.cancel)().and_then(|()| testbed.check());
        let deadline = &testbed.clock.after(self.limits.boot_timeout.0);
        *locked(&testbed.boot_deadline) = Some(deadline.clone());
        guests(testbed).try_for_each(|(id, ..)| testbed.await_agent(id, deadline, cancel))?;
        *locked(&testbed.boot_deadline) = None;
        for (id, machine, agent) in guests(testbed) {
            let topology = &testbed.topology;
            let luns = |nexus| {
                self.config.luns.iter().filter(move |lun| lun.is_mapped_on(nexus, topology))
            };
            let disks = topology.nexuses_in(Place::Host(id)).into_iter().flat_map(luns);
            // The secrets of CHAP must stay out of the cache.
            let iscsi = private.iscsi.as_ref().filter(|iscsi| iscsi.chap.is_none());
            let has_paths = iscsi.is_some() || private.iscsi.is_none();
            let paths = if has_paths { disks.count() } else { 0 };
            let disks = (paths, iscsi.map(|iscsi| (id, iscsi)));
            host::settle(&machine.host, agent, &testbed.topology, disks, deadline, cancel)?;
        }
        let written = tell_all(testbed, "stop", cancel).and_then(|()| {
            let luns = serde_json::json!(private.server.checkpoint()?).to_string();
            write(testbed, luns.as_bytes(), checkpoints, key, cancel)
        });
        tell_all(testbed, "cont", cancel).and(written)
    }
}

fn guests(testbed: &Testbed) -> impl Iterator<Item = (HostId, &Machine, &Agent)> {
    let machines = testbed.topology.hosts().zip(&testbed.machines);
    machines.filter_map(|(id, machine)| Some((id, machine, machine.agent.as_ref()?)))
}

pub(super) fn tell_all(testbed: &Testbed, command: &str, cancel: Cancel) -> Result<(), Failure> {
    guests(testbed)
        .try_for_each(|(_, machine, _)| machine.monitor()?.run(command, cancel).map(drop))
}

/// Writes the checkpoint of guests that are stopped.
pub(super) fn write(
    testbed: &Testbed,
    array: &[u8],
    checkpoints: &Checkpoints,
    key: &str,
    cancel: Cancel,
) -> Result<(), Failure> {
    let cannot = |error: io::Error| Failure::machinery(format!("it cannot be written: {error}"));
    let private = testbed.private()?;
    let mut draft = checkpoints.draft().map_err(cannot)?;
    draft.add("array", array).map_err(cannot)?;
    for ((id, Machine { host, console, .. }, _), disks) in guests(testbed).zip(&private.disks) {
        let mut qmp = testbed.machines[id.0].monitor()?;
        qmp.save(
            &private.socket(id.0, "saved"),
            |stream| draft.add(&format!("{host} state"), stream),
            cancel,
        )?;
        draft.add(&format!("{host} qemu"), qmp.identity(cancel)?.as_bytes()).map_err(cannot)?;
        let console = console.as_ref().map(|console| console.text()).unwrap_or_default();
        draft.add(&format!("{host} console"), console.as_bytes()).map_err(cannot)?;
        // QEMU has flushed these, as for any migration.
        for (index, path) in disks.overlays.iter().enumerate() {
            File::open(path)
                .and_then(|file| draft.add(&format!("{host} disk {index}"), file))
                .map_err(cannot)?;
        }
    }
    checkpoints.keep(key, draft).map_err(cannot)
}

/// Takes from a checkpoint what a guest's QEMU needs before it starts.
fn unpack(
    checkpoint: &Checkpoint,
    host: &str,
    private: &Private,
    console: &Console,
) -> io::Result<()> {
    console.record(&checkpoint.read(&format!("{host} console"))?[..]);
    let disks = (0..).map(|index| (index, format!("{host} disk {index}")));
    disks.take_while(|(_, name)| checkpoint.has(name)).try_for_each(|(index, name)| {
        checkpoint.copy(&name, File::create(private.overlay(host, index))?)
    })
}
