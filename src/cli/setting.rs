//! The options that `run`, `compare`, `chaos` and `sweep` share: which array, and which guests.

use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use crate::clock::ClockKind;
use crate::config::{ArrayChoice, Preset, TransportKind};
use crate::control::{Dir, Error};
use crate::failure::Failure;
use crate::qemu::vm::{self, RootImage, VmOptions};
use crate::qemu::{Checkpoints, QemuCommand};
use crate::scenario::{ConfFile, GivenSettings, GuestSockets, Launch, Limits, Scenario, Testbed};
use crate::text::FileError;
use crate::wait::Cancel;

/// The array and the guests, as `run`, `compare`, `chaos` and `sweep` take them.
#[derive(Debug, Clone, clap::Args)]
pub struct Setting {
    /// The array's config, laid over the scenario's own
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// A built-in config, beneath any other
    #[arg(long, value_name = "NAME")]
    preset: Option<Preset>,
    /// The whole configuration of the guests' multipath-tools, in the place of their own
    #[arg(long, value_name = "FILE")]
    multipath_conf: Option<PathBuf>,
    /// That file is read once, as it may be a pipe, or be edited during a long run.
    #[arg(skip)]
    conf_file: Arc<OnceLock<Result<ConfFile, FileError>>>,
    #[command(flatten)]
    pub running: GuestSockets,
    #[command(flatten)]
    pub limits: Limits,
    /// The clock of the guests, the array and every step [default: the scenario's, or real]
    #[arg(long, value_name = "CLOCK", ignore_case = true)]
    clock: Option<ClockKind>,
    /// How the guests reach the array [default: the scenario's, or virtio]
    #[arg(long, value_name = "TRANSPORT", ignore_case = true)]
    transport: Option<TransportKind>,
    /// Put each HBA behind a root port, though the command's words name no q35 machine
    #[arg(long)]
    q35: bool,
    /// Join the guests of a QEMU command by a private network, as built-in guests always are
    #[arg(long)]
    network: bool,
    /// Boot the guests for each scenario, and neither use nor save a checkpoint
    #[arg(long)]
    cold_boot: bool,
    /// Start a private array and this QEMU, once per host, with {host} replaced. With --vm or --image, more arguments for QEMU
    #[arg(last = true, value_name = "QEMU COMMAND", conflicts_with_all = ["qmp", "agent"])]
    command: Vec<OsString>,
    /// Start a private array and this cloud image, which stays unchanged. It takes --release, --package and --qemu
    #[arg(long, value_name = "FILE", conflicts_with_all = ["qmp", "agent", "vm"])]
    image: Option<PathBuf>,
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

    /// What `--multipath-conf` gives the guests.
    pub fn given(&self) -> Result<GivenSettings, FileError> {
        let read = |path: &PathBuf| self.conf_file.get_or_init(|| ConfFile::read(path)).clone();
        let file = self.multipath_conf.as_ref().map(read).transpose()?;
        Ok(GivenSettings { file, varied: Vec::new() })
    }

    /// This setting with another `--multipath-conf`, if there is one.
    pub fn with_multipath_conf(self, path: Option<PathBuf>) -> Self {
        match path {
            Some(_) => Self { multipath_conf: path, conf_file: Arc::default(), ..self },
            None => self,
        }
    }

    /// Joins the array in `dir`, and the guests of `--qmp` and `--agent`.
    pub fn attach(
        &self,
        dir: &Dir,
        scenarios: &[Scenario],
        choice: &ArrayChoice,
        cancel: Cancel,
    ) -> Result<Testbed, Failure> {
        Testbed::attach(dir, &self.running, scenarios, choice, self.limits, &self.given()?, cancel)
    }

    pub fn names_an_array(&self) -> bool {
        self.config.is_some() || self.preset.is_some()
    }

    /// Whether the array and its guests are started for the run.
    pub fn is_private(&self) -> bool {
        self.vm || self.image.is_some() || !self.command.is_empty()
    }

    /// Takes a scenario's `vm` line as --vm, unless the command line names other guests.
    pub fn default_to_vm(&mut self) {
        self.vm |=
            !self.is_private() && self.running.qmp.is_empty() && self.running.agent.is_empty();
    }

    /// The built-in guest's options, if that is the guest. The command line outranks `scenario`.
    pub fn vm_options(&self, scenario: Option<&VmOptions>) -> Option<VmOptions> {
        self.vm.then(|| self.vm_options.or(scenario.unwrap_or(&VmOptions::default())))
    }

    /// The command line outranks `scenario` here too.
    pub fn clock(&self, scenario: Option<&Scenario>) -> ClockKind {
        self.clock.or(scenario.and_then(|it| it.clock)).unwrap_or_default()
    }

    /// And here.
    pub fn transport(&self, scenario: Option<&Scenario>) -> TransportKind {
        self.transport.or(scenario.and_then(|it| it.transport)).unwrap_or(TransportKind::Virtio)
    }

    /// All that a scenario decides about its guests.
    pub fn guest_of(&self, scenario: &Scenario) -> (Option<VmOptions>, ClockKind, TransportKind) {
        let own = Some(scenario);
        (self.vm_options(scenario.vm.as_ref()), self.clock(own), self.transport(own))
    }

    /// This setting for one guest of `compare`, whose own options outrank it. A command with no
    /// option of the built-in guest beside it is a QEMU of the user's.
    pub fn for_guest(
        &self,
        vm: bool,
        options: &VmOptions,
        (clock, transport): (Option<ClockKind>, Option<TransportKind>),
        command: &[OsString],
    ) -> Self {
        let (vm_options, command) =
            (options.or(&self.vm_options), [command, &self.command].concat());
        let vm = vm || self.vm || command.is_empty() || vm_options != VmOptions::default();
        let vm = vm && self.image.is_none();
        let (clock, transport) = (clock.or(self.clock), transport.or(self.transport));
        Self { vm, vm_options, clock, transport, command, ..self.clone() }
    }

    /// Checks a scenario against its own array, and that array against its guest.
    pub fn check(&self, scenario: &Scenario, choice: &ArrayChoice) -> Result<(), Error> {
        let config = scenario.array(choice)?;
        if self.is_private() {
            scenario.check_own_rules(&config)?;
            scenario.check_transport(self.transport(Some(scenario)))?;
        }
        if self.vm_options(scenario.vm.as_ref()).is_some_and(|vm| vm.boot_from_array) {
            RootImage::check(&config)
                .map_err(|error| Error::usage(format!("{}: {error}", scenario.name)))?;
        }
        Ok(())
    }

    /// Checks that a scenario makes the I/O that it expects, unless its guest may do so unasked.
    /// A guest that has run another scenario may, so this is for a fresh one.
    pub fn check_workload(&self, scenario: &Scenario, choice: &ArrayChoice) -> Result<(), Error> {
        let is_stock = self.vm_options(scenario.vm.as_ref()).is_some_and(|vm| vm.is_stock());
        if is_stock && self.command.is_empty() {
            scenario.check_workload(&scenario.array(choice)?)?;
        }
        Ok(())
    }

    /// [`Self::launch`] for each scenario, so that every guest is built before the first one runs.
    pub fn launches(
        &self,
        scenarios: &[Scenario],
        is_repeated: bool,
    ) -> Result<Vec<Option<Launch>>, Error> {
        let mut launches: Vec<(_, Option<Launch>)> = Vec::new();
        for scenario in scenarios {
            let options = self.guest_of(scenario);
            let launch = match launches.iter().find(|(known, _)| *known == options) {
                Some((_, launch)) => launch.clone(),
                None => self.launch(Some(scenario), is_repeated)?,
            };
            launches.push((options, launch));
        }
        Ok(launches.into_iter().map(|(_, launch)| launch).collect())
    }

    /// How to start the guests, if they are to be started. Builds the built-in guest.
    /// `is_repeated` is whether this run may start them more than once.
    pub fn launch(
        &self,
        scenario: Option<&Scenario>,
        is_repeated: bool,
    ) -> Result<Option<Launch>, Error> {
        let given = self.given()?;
        let (clock, transport) = (self.clock(scenario), self.transport(scenario));
        let (is_simulated, is_iscsi) =
            (clock == ClockKind::Simulated, transport == TransportKind::Iscsi);
        let options = self.vm_options(scenario.and_then(|it| it.vm.as_ref()));
        let options = options.or(self.image.as_ref().map(|_| self.vm_options.clone()));
        let built = match (options, self.vm_options.words().first()) {
            (Some(_), _) if is_simulated && vm::is_kvm_forced() => {
                return Err(Error::usage(
                    "--clock simulated needs QEMU's emulator, as KVM's guests run on this machine's clock; unset VHOST_ALUA_ACCEL",
                ));
            }
            (Some(options), _) if is_iscsi && options.boot_from_array => {
                return Err(Error::usage(
                    "--boot-from-array needs --transport virtio, as a guest logs in only when it has booted",
                ));
            }
            (Some(options), _) => {
                let options = if is_iscsi { options.with_package("open-iscsi") } else { options };
                Some(match &self.image {
                    Some(image) => vm::cloud(image, &options)?,
                    None => vm::build(&options)?,
                })
            }
            (None, Some(option)) => {
                return Err(Error::usage(format!("{} needs --vm", option.display())));
            }
            (None, None) if self.is_private() => None,
            (None, None) if self.network => {
                return Err(Error::usage("--network needs a QEMU command"));
            }
            (None, None) if is_simulated => {
                return Err(Error::usage(
                    "--clock simulated needs an array and guests that are started for the run; give --vm or a QEMU command, or --clock real",
                ));
            }
            (None, None) if is_iscsi => {
                return Err(Error::usage(
                    "--transport iscsi needs an array and guests that are started for the run; give --vm or a QEMU command, or --transport virtio",
                ));
            }
            (None, None) => return Ok(None),
        };
        let mut words = Vec::new();
        if let Some(guest) = &built {
            words.extend_from_slice(&guest.launcher);
            words.extend(["-m".into(), guest.memory.to_string().into()]);
            words.extend(vm::FOR_SIMULATED_TIME.iter().filter(|_| is_simulated).map(Into::into));
        }
        words.extend_from_slice(&self.command);
        let mut command = QemuCommand::new(&words, self.q35)?;
        if is_simulated {
            command.simulate_time()?;
        }
        if is_iscsi {
            command.leave_out_hbas();
        }
        // A user's own disks can change between runs in ways that we would not see.
        let checkpoints = match built {
            _ if self.cold_boot => None,
            Some(_) => Some(Checkpoints::Cached(vm::cache()?.join("checkpoints"))),
            None => is_repeated.then(|| Checkpoints::OfThisRun(Default::default())),
        };
        Ok(Some(Launch {
            given,
            checkpoints,
            command,
            clock,
            transport,
            has_network: self.network || self.vm,
            is_built_in: self.vm,
            root_image: built.and_then(|guest| guest.root_image),
        }))
    }
}
