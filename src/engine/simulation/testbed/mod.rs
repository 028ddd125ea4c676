//! One real engine, with two transports, disk threads, a saver and a clock that do nothing until they
//! are told to.

mod initiators;
mod jobs;
mod saves;
mod shared;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use vm_memory::{Bytes, GuestAddress};

pub use self::initiators::Outcome;
use self::initiators::{Initiators, SimulatedTransport};
pub use self::jobs::Fate;
use self::jobs::Jobs;
use self::saves::Saves;
use self::shared::Shared;
use crate::array::status::Status;
use crate::array::{Array, Command, Completion, Medium, ServiceResponse};
use crate::clock::{Clock, ClockKind};
use crate::config::{Config, LunConfig, LunId, NexusId};
use crate::engine::{Engine, Reply, Request, Scheduler, Token, TransportId};
use crate::scsi::inquiry::Wwid;
use crate::scsi::sense::{self, Asc};
use crate::store::{Buffer, Disks, GuestRam, Job, Store};

pub const LUN_SIZE: u64 = 1 << 20;
/// Each id has a buffer of this size to itself.
pub const BUFFER: usize = 16 << 10;
const MAX_IDS: usize = 1 << 16;
const TRANSPORTS: usize = 2;

pub struct Testbed {
    pub scheduler: Scheduler,
    pub clock: Clock,
    pub initiators: Shared<Initiators>,
    pub jobs: Shared<Jobs>,
    pub saves: Shared<Saves>,
    pub ram: Arc<GuestRam>,
    config: Config,
    ids: std::ops::Range<usize>,
}

/// What an initiator makes of a completion.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Answer {
    /// With the data that the array did not take from a store.
    Good(Vec<u8>),
    Check {
        key: u8,
        asc: Asc,
    },
    Other(ServiceResponse),
}

impl Answer {
    pub const LOST: Self = Self::Other(ServiceResponse::TransportFailure);

    /// SPC-4 4.5.2 and 4.5.3.
    pub fn of(completion: Completion) -> Self {
        match (completion.response, &completion.sense[..]) {
            (ServiceResponse::Complete(sense::Status::Good), _) => Self::Good(completion.data),
            (_, &[0x72 | 0x73, key, asc, ascq, ..])
            | (_, &[_, _, key, _, _, _, _, _, _, _, _, _, asc, ascq, ..]) => {
                Self::Check { key: key & 0xf, asc: Asc(asc, ascq) }
            }
            (response, _) => Self::Other(response),
        }
    }
}

/// The NAA 6 designator of a LUN.
fn designator(lun: LunId) -> [u8; 16] {
    [0x60 | lun.0 as u8; 16]
}

/// The CDB and parameter list that copy the first block of one LUN to a block of another (SPC-4 6.4).
pub fn extended_copy(from: LunId, to: LunId, lba: u64) -> (Vec<u8>, Vec<u8>) {
    let mut list = vec![0, 0x18, 0, 64, 0, 0, 0, 0, 0, 0, 0, 28, 0, 0, 0, 0];
    for lun in [from, to] {
        list.extend([0xe4, 0, 0, 0, 0x01, 0x03, 0, 16]);
        list.extend(designator(lun));
        list.extend([0, 0, 0, 0, 0, 0, 2, 0]);
    }
    list.extend([0x02, 0, 0, 24, 0, 0, 0, 1, 0, 0, 0, 1]);
    list.extend([0, lba].into_iter().flat_map(u64::to_be_bytes));
    (vec![0x83, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, list.len() as u8], list)
}

pub fn transport_of(nexus: NexusId) -> TransportId {
    TransportId(nexus.0 % TRANSPORTS)
}

/// The id of the command whose buffer a job has.
pub fn owner(job: &Job) -> Option<usize> {
    job.buffer.segments().next().map(|(address, _)| address as usize / BUFFER)
}

fn status_of(array: &Array) -> Status {
    array.status(|_| PathBuf::new())
}

impl Testbed {
    /// Every nexus is up, and every LUN saves its state whatever its store.
    pub fn new(config: Config, mut store: impl FnMut(&LunConfig) -> Store) -> Self {
        let (jobs, saves) = (Shared::<Jobs>::default(), Shared::<Saves>::default());
        let (clock, mut disks) =
            (Clock::new(ClockKind::Simulated), Disks::new(Box::new(jobs.clone())));
        config.luns.iter().for_each(|lun| disks.insert(lun.id.0, store(lun)));
        let mut array = power_on(&config, &saves);
        config.topology.nexuses().for_each(|nexus| array.attach(nexus, "start"));
        let mut scheduler =
            Scheduler::new(Engine::new(array, disks, clock.clone(), Box::new(saves.clone())));
        let ram = Arc::new(GuestRam::from_ranges(&[(GuestAddress(0), MAX_IDS * BUFFER)]).unwrap());
        let initiators = Shared::default();
        for _ in 0..TRANSPORTS {
            let (initiators, ram) = (initiators.clone(), Arc::clone(&ram));
            scheduler.add(|id| SimulatedTransport { id, initiators, ram });
        }
        Self { scheduler, clock, initiators, jobs, saves, ram, config, ids: 0..MAX_IDS }
    }

    pub fn engine(&mut self) -> &mut Engine {
        &mut self.scheduler.engine
    }

    pub fn array(&self) -> &Array {
        &self.scheduler.engine.array
    }

    pub fn has_due_timer(&self) -> bool {
        self.scheduler.engine.next_due().is_some_and(|(_, left)| left.is_zero())
    }

    pub fn config(&self) -> &Config {
        &self.config
    }

    pub fn status(&self) -> Status {
        status_of(self.array())
    }

    /// That of a new array which has read the saved state.
    pub fn status_after_restart(&self) -> Status {
        status_of(&power_on(&self.config, &self.saves))
    }

    /// How many commands the array counts as held.
    pub fn held(&self) -> usize {
        let sample = self.array().sample();
        sample.nexuses.values().map(|traffic| traffic.held as usize).sum()
    }

    pub fn medium(&self, lun: LunId) -> Medium {
        medium(lun, &self.saves)
    }

    /// Ids rise, so they also say which of two things happened first.
    pub fn next_id(&mut self) -> usize {
        self.ids.next().expect("a run is short")
    }

    /// A request whose buffer has `len` bytes and begins with `data`, or is to be filled if that is empty.
    pub fn request(&self, id: usize, command: Command, data: &[u8], len: usize) -> Request {
        let mut buffer = Buffer::default();
        buffer.push((id * BUFFER) as u64, len);
        self.fill_buffer(id, data);
        let token = Token { transport: transport_of(command.nexus), id };
        Request { token, command, buffer, is_read: data.is_empty() }
    }

    pub fn submit(&mut self, request: Request) {
        self.scheduler.engine.submit(request, &self.ram, false);
    }

    pub fn fill_buffer(&self, id: usize, data: &[u8]) {
        self.ram.write_slice(data, GuestAddress((id * BUFFER) as u64)).unwrap();
    }

    pub fn buffer(&self, id: usize, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.ram.read_slice(&mut bytes, GuestAddress((id * BUFFER) as u64)).unwrap();
        bytes
    }

    pub fn turn(&mut self) {
        self.scheduler.turn(None, Duration::ZERO);
    }

    /// A turn with a call, which is tried until it returns true.
    pub fn call(&mut self, id: usize, mut call: impl FnMut(&mut Engine) -> bool + Send + 'static) {
        let initiators = self.initiators.clone();
        let call = move |engine: &mut Engine, _: &mut _| {
            let initiators = initiators.clone();
            let reply = move || initiators.lock().outcomes.push(Outcome::Replied(id));
            call(engine).then(|| Box::new(reply) as Reply)
        };
        self.scheduler.turn(Some(Box::new(call)), Duration::ZERO);
    }

    pub fn take_outcomes(&mut self) -> Vec<Outcome> {
        std::mem::take(&mut self.initiators.lock().outcomes)
    }

    /// Returns false if no save was under way.
    pub fn end_saves(&mut self) -> bool {
        let count = self.saves.lock().begun.len();
        (0..count).for_each(|_| self.saves.end(0));
        count != 0
    }
}

fn medium(lun: LunId, saves: &Shared<Saves>) -> Medium {
    let image = PathBuf::from(lun.to_string());
    Medium {
        size: LUN_SIZE,
        wwid: Wwid::from_naa(designator(lun)),
        saved: saves.load(&image),
        image: Some(image),
    }
}

fn power_on(config: &Config, saves: &Shared<Saves>) -> Array {
    let mut array = Array::new(config.clone(), 0);
    for lun in &config.luns {
        array.admin("start").map(lun, medium(lun.id, saves)).unwrap();
    }
    array
}
