//! One LUN behind one socket, with a fixed set of command slots that are prepared once.

use std::io;
use std::path::Path;
use std::time::Duration;

use super::frontend::request::{self, CDB_OFFSET, REQUEST_SIZE, RESPONSE_SIZE, Response};
use super::frontend::ring::{self, Buffer, DESCRIPTOR_SIZE, INDIRECT, WRITE};
use super::frontend::{FIRST_REQUEST_QUEUE, Hba, Link, Memory};
use super::plan::{Plan, Work};

/// How long a back end may leave every command unanswered.
const COMMAND_TIMEOUT: Duration = Duration::from_secs(60);
/// QEMU's default ring size, which every back end accepts.
const SMALLEST_RING: u16 = 128;
/// The request header, the response header and the data.
const CHAIN_LENGTH: u16 = 3;
/// Written over the status and response before each command, so that a back end which sets
/// neither does not pass for GOOD.
const UNANSWERED: u16 = 0xffff;
const UNIT_ATTENTION: u8 = 0x06;
const MAX_RETRIES: u8 = 64;

#[derive(Debug, Clone, Copy)]
struct Slot {
    ring: usize,
    head: u16,
    /// The slot's own descriptor table, if the back end takes indirect descriptors.
    indirect: Option<u64>,
    request: u64,
    response: u64,
    data: u64,
    busy: bool,
    retries: u8,
}

pub struct Disk {
    hba: Hba,
    slots: Vec<Slot>,
    /// How many entries of its ring's table each slot takes.
    stride: u16,
    pub block_size: u32,
    pub blocks: u64,
    pub kicks: u64,
    pub sleeps: u64,
}

impl Disk {
    pub fn open(socket: &Path, plan: &Plan) -> io::Result<Self> {
        let link = Link::connect(socket, ring::F_EVENT_IDX | ring::F_INDIRECT_DESC)?;
        let queues = usize::from(plan.queues);
        if let Some(rings) = link.max_rings.filter(|&max| max < u64::from(plan.queues) + 2) {
            let most = rings.saturating_sub(2);
            return Err(io::Error::other(format!("the back end takes at most --queues {most}")));
        }
        let indirect = link.has(ring::F_INDIRECT_DESC);
        let stride = if indirect { 1 } else { CHAIN_LENGTH };
        let entries = plan.depth.div_ceil(plan.queues) * stride;
        let ring_size = entries.next_power_of_two().max(SMALLEST_RING);

        // The sizes allow a page of padding for each allocation.
        let for_rings = (queues + FIRST_REQUEST_QUEUE) as u64 * (32 * u64::from(ring_size) + 16384);
        let for_slots = u64::from(plan.depth) * (plan.size.0 + 8192);
        let mut hba = Hba::new(link, Memory::new(for_rings + for_slots)?, queues, ring_size)?;
        let memory = &mut hba.memory;
        let address = request::address(plan.target, plan.lun);
        let mut slots = Vec::new();
        for number in 0..plan.depth {
            let slot = Slot {
                ring: FIRST_REQUEST_QUEUE + usize::from(number % plan.queues),
                head: number / plan.queues * stride,
                indirect: indirect
                    .then(|| memory.allocate(usize::from(CHAIN_LENGTH) * DESCRIPTOR_SIZE)),
                request: memory.allocate(REQUEST_SIZE),
                response: memory.allocate(RESPONSE_SIZE),
                data: 0,
                busy: false,
                retries: 0,
            };
            memory.write(slot.request, &request::header(address, number.into(), &[]));
            slots.push(slot);
        }
        // The data is allocated after all the headers. Interleaved, each header would lie at the
        // same offset in its page, and all would share one cache set.
        slots.iter_mut().for_each(|slot| slot.data = memory.allocate(plan.size.0 as usize));
        hba.start()?;

        let mut disk = Self { hba, slots, stride, block_size: 0, blocks: 0, kicks: 0, sleeps: 0 };
        disk.read_capacity()?;
        Ok(disk)
    }

    fn read_capacity(&mut self) -> io::Result<()> {
        const READ_CAPACITY_16: [u8; 16] = [0x9e, 0x10, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 32, 0, 0];
        self.build_chain(0, Work::Read, 32);
        self.submit(0, &READ_CAPACITY_16);
        loop {
            self.notify()?;
            match self.reap(0)? {
                None => self.sleep()?,
                Some(_) if self.retry(0) => {}
                Some(_) => break,
            }
        }
        let response = self.response(0);
        if (response.code(), response.status()) != (0, 0) {
            return Err(io::Error::other(format!(
                "READ CAPACITY was answered {response}; check --target and --lun"
            )));
        }
        let (memory, data) = (&self.hba.memory, self.slots[0].data);
        self.blocks = u64::from_be(memory.load(data)).saturating_add(1);
        self.block_size = u32::from_be(memory.load(data + 8));
        Ok(())
    }

    /// Builds a slot's chain for transfers of `size` bytes.
    pub fn build_chain(&mut self, number: usize, work: Work, size: u32) {
        let (slot, memory) = (self.slots[number], &self.hba.memory);
        let request = Buffer { address: slot.request, length: REQUEST_SIZE as u32, flags: 0 };
        let response =
            Buffer { address: slot.response, length: RESPONSE_SIZE as u32, flags: WRITE };
        let data = |flags| Buffer { address: slot.data, length: size, flags };
        let chain = match work {
            Work::Write => [request, data(0), response],
            Work::Read | Work::Idle => [request, response, data(WRITE)],
        };
        let table = self.hba.rings[slot.ring].table;
        match slot.indirect {
            Some(address) => {
                ring::describe_chain(memory, address, 0, &chain);
                let length = (chain.len() * DESCRIPTOR_SIZE) as u32;
                Buffer { address, length, flags: INDIRECT }
                    .describe(memory, table, slot.head, None);
            }
            None => ring::describe_chain(memory, table, slot.head, &chain),
        }
    }

    pub fn set_data(&mut self, number: usize, data: &[u8]) {
        self.hba.memory.write(self.slots[number].data, data);
    }

    pub fn submit(&mut self, number: usize, cdb: &[u8; 16]) {
        let slot = &mut self.slots[number];
        slot.retries = 0;
        self.hba.memory.store(slot.request + CDB_OFFSET as u64, *cdb);
        self.send(number);
    }

    /// Sends the slot's command again if it met a unit attention, as a driver would.
    pub fn retry(&mut self, number: usize) -> bool {
        let attention = matches!(self.response(number).sense_code(), Some([UNIT_ATTENTION, ..]));
        let again = attention && self.slots[number].retries < MAX_RETRIES;
        if again {
            self.slots[number].retries += 1;
            self.send(number);
        }
        again
    }

    fn send(&mut self, number: usize) {
        let (slot, memory) = (&mut self.slots[number], &self.hba.memory);
        slot.busy = true;
        memory.store(slot.response + request::STATUS_OFFSET as u64, UNANSWERED);
        self.hba.rings[slot.ring].push(memory, slot.head);
    }

    pub fn notify(&mut self) -> io::Result<()> {
        for ring in &mut self.hba.rings[FIRST_REQUEST_QUEUE..] {
            self.kicks += u64::from(ring.notify(&self.hba.memory)?);
        }
        Ok(())
    }

    /// A slot whose command has completed on request queue `queue`.
    pub fn reap(&mut self, queue: usize) -> io::Result<Option<usize>> {
        let queues = self.hba.rings.len() - FIRST_REQUEST_QUEUE;
        let Some((head, _)) = self.hba.rings[FIRST_REQUEST_QUEUE + queue].pop(&self.hba.memory)
        else {
            return Ok(None);
        };
        let number = (head / u32::from(self.stride)) as usize * queues + queue;
        match self.slots.get_mut(number) {
            Some(slot) if slot.busy && u32::from(slot.head) == head => slot.busy = false,
            _ => {
                return Err(io::Error::other(format!(
                    "the back end completed descriptor {head}, which is not an open command"
                )));
            }
        }
        Ok(Some(number))
    }

    /// Whether the slot's command was answered GOOD, with all its data moved.
    pub fn succeeded(&self, number: usize) -> bool {
        let (memory, response) = (&self.hba.memory, self.slots[number].response);
        let residual: u32 = memory.load(response + 4);
        memory.load::<u16>(response + request::STATUS_OFFSET as u64) == 0 && residual == 0
    }

    pub fn response(&self, number: usize) -> Response {
        let mut response = Response([0; RESPONSE_SIZE]);
        self.hba.memory.read(self.slots[number].response, &mut response.0);
        response
    }

    /// Waits for a completion.
    pub fn sleep(&mut self) -> io::Result<()> {
        self.sleeps += 1;
        match self.hba.wait(COMMAND_TIMEOUT)? {
            true => Ok(()),
            false => {
                Err(io::Error::other(format!("no command was answered for {COMMAND_TIMEOUT:?}")))
            }
        }
    }

    /// Stays connected for up to `time`, and fails if the back end hangs up.
    pub fn idle(&mut self, time: Duration) -> io::Result<()> {
        self.hba.wait(time.max(Duration::from_millis(1))).map(drop)
    }
}
