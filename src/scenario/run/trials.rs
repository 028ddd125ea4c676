//! Many runs on fresh arrays and guests. Those that share a `setup` start from a checkpoint after it.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, OnceLock};

use super::execution::{Part, Runner, SetupResult};
use super::private::Launch;
use super::start::{Start, tell_all, write};
use super::testbed::Limits;
use crate::config::{ArrayChoice, TransportKind};
use crate::failure::Failure;
use crate::qemu::{Checkpoint, Checkpoints};
use crate::record::Run;
use crate::scenario::parse::{Scenario, Step};
use crate::server::Origin;
use crate::wait::locked;

/// Each holds the guests' RAM, in a file.
const MAX_SETUPS: usize = 4;

/// Empty until a run has tried to save the guests.
type Slot = Arc<OnceLock<Option<AfterSetup>>>;

pub struct Trials<'a> {
    launch: &'a Launch,
    limits: Limits,
    /// A setup is saved at its first run. Otherwise that waits for a second, which may never come.
    is_eager: bool,
    /// The setups that were met last, by their digests.
    setups: Mutex<VecDeque<(String, Slot)>>,
}

struct AfterSetup {
    checkpoint: Checkpoint,
    array: Origin,
    result: SetupResult,
}

impl<'a> Trials<'a> {
    pub fn new(launch: &'a Launch, limits: Limits) -> Self {
        Self { launch, limits, is_eager: false, setups: Mutex::default() }
    }

    /// For runs that all have one setup.
    pub fn of_one_setup(launch: &'a Launch, limits: Limits) -> Self {
        Self { is_eager: true, ..Self::new(launch, limits) }
    }

    /// For a scenario that has its whole config.
    pub fn run(&self, runner: Runner, scenario: &Scenario) -> Run {
        self.try_run(runner, scenario).unwrap_or_else(|it| runner.not_started(scenario, it))
    }

    fn try_run(&self, runner: Runner, scenario: &Scenario) -> Result<Run, Failure> {
        let (Runner { seed, cancel, .. }, Self { launch, limits, .. }) = (runner, self);
        cancel()?;
        let config = scenario.array(&ArrayChoice::default())?;
        let start = Start { scenario, config, launch, seed, limits: *limits, cancel };
        let saved = self.slot(&start)?;
        let save = || {
            let saved = save(&start, runner);
            saved.inspect_err(|why| log::info!("no checkpoint follows `setup`, as {why}")).ok()
        };
        Ok(match saved.as_ref().and_then(|saved| saved.get_or_init(save).as_ref()) {
            Some(AfterSetup { checkpoint, array, result }) => {
                let testbed = start.resume(checkpoint, array.clone())?;
                log::info!("the guests start from the checkpoint after `setup`");
                runner.run_part(&testbed, scenario, Part::AfterSetup(result)).0
            }
            None => runner.run(&start.testbed()?, scenario),
        })
    }

    /// The place of the scenario's checkpoint, if it is to have one.
    fn slot(&self, start: &Start) -> Result<Option<Slot>, Failure> {
        let (scenario, topology) = (start.scenario, &start.config.topology);
        let steps = || scenario.setup.iter().map(|line| &line.step);
        // A copy of the array would lack the guests' TCP connections.
        let can_be_saved = self.launch.transport == TransportKind::Virtio
            && self.launch.checkpoints.is_some()
            && start.obstacle()?.is_none()
            && steps().all(Step::can_be_saved);
        if !can_be_saved {
            return Ok(None);
        }
        let needs = topology.hosts().map(|host| scenario.needs(host, topology).multipath);
        let key = format!("{:?}", (start.key(), Vec::from_iter(steps()), Vec::from_iter(needs)));
        let mut setups = locked(&self.setups);
        let known = setups.iter().position(|(known, _)| *known == key);
        let saved = known.and_then(|at| setups.remove(at)).map(|(_, saved)| saved);
        let saved = saved.or_else(|| self.is_eager.then(Slot::default));
        setups.push_front((key, saved.clone().unwrap_or_default()));
        setups.truncate(MAX_SETUPS);
        Ok(saved)
    }
}

fn save(start: &Start, runner: Runner) -> Result<AfterSetup, Failure> {
    const KEY: &str = "setup";
    let testbed = &start.testbed()?;
    let private = testbed.private()?;
    private.check_can_be_saved()?;
    let (run, result) = runner.run_part(testbed, start.scenario, Part::Setup);
    run.error.map_or(Ok(()), |error| Err(Failure::machinery(error)))?;
    if result.sessions.iter().any(Option::is_none) {
        return Err(Failure::machinery("a guest is not being watched"));
    }
    let cancel = &|| (start.cancel)().and_then(|()| testbed.check());
    tell_all(testbed, "stop", cancel)?;
    let array = Origin::Copy(private.server.copy()?.into());
    let files = Checkpoints::OfThisRun(Arc::default());
    write(testbed, &[], &files, KEY, cancel)?;
    let checkpoint = files.open(KEY).map_err(Failure::machinery)?;
    let checkpoint = checkpoint.ok_or_else(|| Failure::machinery("the checkpoint has gone"))?;
    Ok(AfterSetup { checkpoint, array, result })
}
