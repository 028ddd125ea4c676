//! One nexus, driven as QEMU and a guest's driver would drive it.
//!
//! Every test gets two checks for free: a chain is used only while it is open, so exactly once,
//! and no buffer is written after its command was answered.

use std::cell::{RefCell, RefMut};
use std::collections::{HashMap, VecDeque};
use std::mem::replace;
use std::path::PathBuf;
use std::time::Instant;

use vhost::VhostBackend;
use vhost::vhost_user::VhostUserFrontend;

use super::{Command, GOOD, tur};
use crate::PATIENCE;
use crate::frontend::request::{self, REQUEST_SIZE, RESPONSE_SIZE, Response};
use crate::frontend::ring::{self, Buffer, WRITE};
use crate::frontend::{FIRST_REQUEST_QUEUE, Hba, Link, Memory};

pub const CONTROL_QUEUE: usize = 0;
pub const EVENT_QUEUE: usize = 1;
pub const F_HOTPLUG: u64 = 1 << 1;
pub const F_CHANGE: u64 = 1 << 2;
pub const F_T10_PI: u64 = 1 << 3;
/// What every buffer holds until somebody writes to it.
pub const UNTOUCHED: u8 = 0xee;
const MEMORY_SIZE: u64 = 1 << 30;

#[derive(Debug, Clone, Copy)]
pub struct Shape {
    pub features: u64,
    pub queues: usize,
    pub ring_size: u16,
}

impl Shape {
    pub const LINUX: Self = Self {
        features: F_HOTPLUG | F_CHANGE | ring::F_EVENT_IDX | ring::F_INDIRECT_DESC,
        queues: 1,
        ring_size: 128,
    };
}

/// A chain that was made available.
#[derive(Debug)]
pub struct Ticket {
    /// Also the command's tag.
    pub id: u64,
    /// The device-readable bytes, then the device-writable ones.
    areas: [Buffer; 2],
}

#[derive(Debug)]
pub struct Answer {
    pub response: Response,
    pub residual: usize,
    /// The whole data-in buffer, and the part of it that the residual says is valid.
    pub buffer: Vec<u8>,
    pub data: Vec<u8>,
    /// The length in the used ring.
    pub written: u32,
}

/// Builds a chain over the readable and the writable area of a request.
pub type Layout<'a> = &'a dyn Fn(&mut Memory, [Buffer; 2]) -> Vec<Buffer>;

pub struct Path {
    pub socket: PathBuf,
    shape: Shape,
    driver: RefCell<Driver>,
}

struct Driver {
    hba: Hba,
    free_descriptors: Vec<Vec<u16>>,
    free_areas: HashMap<u32, VecDeque<u64>>,
    /// By ring and head: the ticket, and the descriptors to free.
    open: HashMap<(usize, u32), (u64, Vec<u16>)>,
    /// By ticket: the length in the used ring.
    used: HashMap<u64, u32>,
    next_id: u64,
}

impl Driver {
    fn new(link: Link, shape: Shape) -> Self {
        let hba = Hba::new(link, Memory::new(MEMORY_SIZE).unwrap(), shape.queues, shape.ring_size)
            .unwrap();
        Self {
            free_descriptors: vec![(0..shape.ring_size).collect(); hba.rings.len()],
            hba,
            free_areas: HashMap::new(),
            open: HashMap::new(),
            used: HashMap::new(),
            next_id: 1,
        }
    }

    fn read(&self, area: Buffer) -> Vec<u8> {
        let mut bytes = vec![0; area.length as usize];
        self.hba.memory.read(area.address, &mut bytes);
        bytes
    }

    fn area(&mut self, bytes: &[u8], flags: u16) -> Buffer {
        let length = bytes.len() as u32;
        let reused = self.free_areas.entry(length).or_default().pop_front();
        let address = reused.unwrap_or_else(|| self.hba.memory.allocate(bytes.len()));
        let area = Buffer { address, length, flags };
        let intact = reused.is_none() || self.read(area) == vec![UNTOUCHED; bytes.len()];
        assert!(intact, "a buffer was written after its command was answered");
        self.hba.memory.write(address, bytes);
        area
    }

    fn reap(&mut self) {
        for (number, ring) in self.hba.rings.iter_mut().enumerate() {
            while let Some((head, written)) = ring.pop(&self.hba.memory) {
                let (id, descriptors) = self.open.remove(&(number, head)).unwrap_or_else(|| {
                    panic!("chain {head} of ring {number} was used while it was not open")
                });
                self.free_descriptors[number].extend(descriptors);
                self.used.insert(id, written);
            }
        }
    }
}

impl Path {
    pub fn connect(socket: &std::path::Path) -> Self {
        let path = Self::unstarted(socket, Shape::LINUX);
        path.start();
        path
    }

    pub fn unstarted(socket: &std::path::Path, shape: Shape) -> Self {
        let driver = Driver::new(Link::connect(socket, shape.features).unwrap(), shape);
        Self { socket: socket.to_owned(), shape, driver: driver.into() }
    }

    pub fn nexus(&self) -> String {
        self.socket.file_stem().unwrap().to_str().unwrap().to_owned()
    }

    pub fn hba(&self) -> RefMut<'_, Hba> {
        RefMut::map(self.driver.borrow_mut(), |driver| &mut driver.hba)
    }

    /// The first start, or QEMU's `cont`.
    pub fn start(&self) {
        self.hba().start().unwrap();
    }

    /// QEMU's `stop`.
    pub fn stop(&self) {
        let Hba { link, rings, .. } = &mut *self.hba();
        let stopped = link.talk("stopping", |frontend| {
            (0..rings.len()).try_for_each(|index| frontend.set_vring_enable(index, false))?;
            for (index, ring) in rings.iter_mut().enumerate() {
                ring.base = frontend.get_vring_base(index)? as u16;
            }
            Ok(())
        });
        stopped.unwrap();
    }

    /// What QEMU sends for `device_del`, a reboot or a driver's unbinding.
    pub fn reset_device(&self) {
        self.stop();
        let reset = self.hba().link.talk("resetting", |frontend| {
            frontend.reset_device()?;
            frontend.get_features()
        });
        reset.unwrap();
    }

    /// Starts again on the same connection, with new memory and empty rings.
    pub fn boot(self) -> Self {
        let driver = Driver::new(self.driver.into_inner().hba.link, self.shape).into();
        let path = Self { driver, ..self };
        path.start();
        path
    }

    /// Connects again after the server died. As in QEMU, each ring will resume at its used index.
    pub fn reconnect(&self) {
        let Hba { link, rings, memory, .. } = &mut *self.hba();
        *link = Link::connect(&self.socket, self.shape.features).unwrap();
        rings.iter_mut().for_each(|ring| ring.base = u16::from_le(memory.load(ring.used + 2)));
    }

    /// The part of guest memory that is in use.
    pub fn memory(&self) -> Vec<u8> {
        let length = self.hba().memory.allocate(0) as u32;
        self.driver.borrow().read(Buffer { address: 0, length, flags: 0 })
    }

    /// Gives a stopped guest to another front end, which has `bytes` in a memory of its own. Returns
    /// the front end that it leaves.
    pub fn move_to(&self, link: Link, bytes: &[u8]) -> (Link, Memory) {
        let mut memory = Memory::new(MEMORY_SIZE).unwrap();
        let address = memory.allocate(bytes.len());
        memory.write(address, bytes);
        let hba = &mut *self.hba();
        (replace(&mut hba.link, link), replace(&mut hba.memory, memory))
    }

    /// Makes `readable` and `room` writable bytes available on a ring, and kicks.
    pub fn offer(&self, ring: usize, readable: &[u8], room: usize, layout: Layout) -> Ticket {
        let driver = &mut *self.driver.borrow_mut();
        let areas = [driver.area(readable, 0), driver.area(&vec![UNTOUCHED; room], WRITE)];
        let chain = layout(&mut driver.hba.memory, areas);
        let free = &mut driver.free_descriptors[ring];
        let indices =
            free.split_off(free.len().checked_sub(chain.len()).expect("room in the ring"));
        let (memory, queue) = (&driver.hba.memory, &mut driver.hba.rings[ring]);
        for (at, buffer) in chain.into_iter().enumerate() {
            buffer.describe(memory, queue.table, indices[at], indices.get(at + 1).copied());
        }
        queue.push(memory, indices[0]);
        queue.notify(memory).unwrap();
        let id = driver.next_id;
        driver.next_id += 1;
        driver.open.insert((ring, indices[0].into()), (id, indices));
        Ticket { id, areas }
    }

    /// Waits until a chain is used, and returns its writable bytes and the length reported.
    #[track_caller]
    pub fn collect(&self, ticket: &Ticket) -> (Vec<u8>, u32) {
        let start = Instant::now();
        while self.is_open(ticket) {
            let signalled = self.hba().wait(PATIENCE).unwrap();
            assert!(signalled && start.elapsed() < PATIENCE, "no answer, or no signal for it");
        }
        let driver = &mut *self.driver.borrow_mut();
        let bytes = driver.read(ticket.areas[1]);
        for area in ticket.areas {
            driver.hba.memory.write(area.address, &vec![UNTOUCHED; area.length as usize]);
            driver.free_areas.entry(area.length).or_default().push_back(area.address);
        }
        (bytes, driver.used.remove(&ticket.id).unwrap())
    }

    pub fn is_open(&self, ticket: &Ticket) -> bool {
        let mut driver = self.driver.borrow_mut();
        driver.reap();
        !driver.used.contains_key(&ticket.id)
    }

    /// Whether nothing has been written to the data-in buffer of a command.
    pub fn is_untouched(&self, ticket: &Ticket) -> bool {
        let bytes = self.driver.borrow().read(ticket.areas[1]);
        bytes[RESPONSE_SIZE..].iter().all(|&byte| byte == UNTOUCHED)
    }

    pub fn submit(&self, command: &Command) -> Ticket {
        self.submit_on(0, command, &split_at(&[REQUEST_SIZE], &[RESPONSE_SIZE]))
    }

    pub fn submit_on(&self, queue: usize, command: &Command, layout: Layout) -> Ticket {
        let header = request::header(command.address, self.driver.borrow().next_id, &command.cdb);
        let mut readable = [&header[..], &command.out].concat();
        // pi_bytesout and pi_bytesin come before the CDB (virtio 1.2, 5.6.6).
        if self.shape.features & F_T10_PI != 0 {
            let sizes = if command.out.is_empty() { [0, command.tags] } else { [command.tags, 0] };
            readable.splice(19..19, sizes.into_iter().flat_map(u32::to_le_bytes));
        }
        self.offer(FIRST_REQUEST_QUEUE + queue, &readable, RESPONSE_SIZE + command.room, layout)
    }

    #[track_caller]
    pub fn finish(&self, ticket: &Ticket) -> Answer {
        let (mut header, written) = self.collect(ticket);
        let buffer = header.split_off(RESPONSE_SIZE);
        let residual = u32::from_le_bytes(header[4..8].try_into().unwrap()) as usize;
        let data = buffer[..buffer.len().saturating_sub(residual)].to_vec();
        Answer { response: Response(header.try_into().unwrap()), residual, buffer, data, written }
    }

    /// How a submitted command is answered, such as `GOOD`, `ABORTED` or `02/04/0B`.
    #[track_caller]
    pub fn verdict(&self, ticket: &Ticket) -> String {
        self.finish(ticket).response.to_string()
    }

    #[track_caller]
    pub fn send(&self, command: &Command) -> Answer {
        self.finish(&self.submit(command))
    }

    #[track_caller]
    pub fn ask(&self, command: &Command) -> String {
        self.send(command).response.to_string()
    }

    /// Sends a command that must succeed, and returns its data.
    #[track_caller]
    pub fn good(&self, command: &Command) -> Vec<u8> {
        let answer = self.send(command);
        assert_eq!(answer.response.to_string(), GOOD, "{command} on {}", self.nexus());
        answer.data
    }

    #[track_caller]
    pub fn expect(&self, command: &Command, verdict: &str) {
        assert_eq!(self.ask(command), verdict, "{command} on {}", self.nexus());
    }

    /// Takes every pending unit attention of LUN 0, and lists them as in `29/07 2A/06`.
    pub fn attentions(&self) -> String {
        self.attentions_on(0)
    }

    pub fn attentions_on(&self, lun: u16) -> String {
        let next = || self.ask(&tur().lun(lun)).strip_prefix("06/").map(str::to_owned);
        std::iter::from_fn(next).take(1000).collect::<Vec<_>>().join(" ")
    }

    /// Sends a task management function, and returns its response code.
    #[track_caller]
    pub fn manage(&self, function: Function, lun: u16, tag: u64) -> u8 {
        self.collect(&self.submit_function(function, lun, tag)).0[0]
    }

    pub fn submit_function(&self, function: Function, lun: u16, tag: u64) -> Ticket {
        self.offer(CONTROL_QUEUE, &function.request(request::address(0, lun), tag), 1, &whole)
    }

    /// Gives the event queue a buffer.
    pub fn listen(&self) -> Ticket {
        self.offer(EVENT_QUEUE, &[], 16, &whole)
    }
}

/// The subtypes of virtio 1.2, 5.6.6.2.
#[derive(Debug, Clone, Copy)]
pub enum Function {
    AbortTask = 0,
    AbortTaskSet = 1,
    ClearAca = 2,
    ClearTaskSet = 3,
    NexusReset = 4,
    LunReset = 5,
    QueryTask = 6,
    QueryTaskSet = 7,
}

pub const FUNCTION_COMPLETE: u8 = 0;
/// TRANSPORT_FAILURE, as the response to a function.
pub const FUNCTION_UNDELIVERED: u8 = 6;
pub const FUNCTION_SUCCEEDED: u8 = 10;
pub const FUNCTION_REJECTED: u8 = 11;

impl Function {
    pub fn request(self, address: [u8; 8], tag: u64) -> Vec<u8> {
        [&[0, 0, 0, 0, self as u8, 0, 0, 0][..], &address, &tag.to_le_bytes()].concat()
    }
}

/// One descriptor for each area that is not empty.
pub fn whole(_: &mut Memory, areas: [Buffer; 2]) -> Vec<Buffer> {
    areas.into_iter().filter(|area| area.length > 0).collect()
}

/// Starts a new descriptor at each of these offsets into the two areas.
pub fn split_at(
    readable: &[usize],
    writable: &[usize],
) -> impl Fn(&mut Memory, [Buffer; 2]) -> Vec<Buffer> + use<> {
    let cuts = [readable.to_vec(), writable.to_vec()];
    move |_, areas| {
        let mut chain = Vec::new();
        for (area, cuts) in areas.into_iter().zip(&cuts) {
            let inside = cuts.iter().map(|&cut| cut as u32).filter(|&cut| cut < area.length);
            let mut start = 0;
            for end in inside.chain([area.length]) {
                chain.push(Buffer {
                    address: area.address + u64::from(start),
                    length: end - start,
                    ..area
                });
                start = end;
            }
        }
        chain
    }
}
