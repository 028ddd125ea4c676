//! The request queues: reading commands out of chains, and writing their completions back.

use virtio_bindings::virtio_scsi::VIRTIO_SCSI_F_T10_PI;
use zerocopy::{FromZeros, IntoBytes};

use super::adapters::{Adapters, TURN_CHAINS};
use super::wire::{self, RESPONSE_SIZE, Request, Response};
use crate::array::{Command, Completion};
use crate::engine::{self, Engine};
use crate::scsi::cdb::Cdb;
use crate::store::Range;
use crate::virtio::ring::{ChainError, Device, QueueId, TakenChain};

/// A turn also ends once its commands move this much.
const TURN_BYTES: usize = 512 << 10;
/// The part of a command's blocks that is fetched while the turn's other chains are taken, and the part
/// that is fetched while the command before it is copied. The processor fetches the rest by itself.
const FETCHED_EARLY: Range = Range { offset: 0, len: 1536 };
const FETCHED_NEXT: Range = Range { offset: 1536, len: 2560 };

impl Adapters {
    /// Takes all of a turn's commands before it runs any, so that their data can be prefetched or
    /// read in one batch. Returns the number of chains taken.
    pub(super) fn run_commands(&mut self, engine: &mut Engine, id: QueueId) -> usize {
        let has_tags = self.rings[id.nexus].has(VIRTIO_SCSI_F_T10_PI);
        let request_size = if has_tags { Request::SIZE_WITH_TAGS } else { size_of::<Request>() };
        let (mut chains, mut bytes) = (0, 0);
        while chains < TURN_CHAINS
            && bytes < TURN_BYTES
            && let Some((taken, parsed)) = self.rings.take(id, (request_size, RESPONSE_SIZE))
        {
            chains += 1;
            if let Some((taken, mut command)) = self.accept(taken, parsed) {
                engine.array.route(&mut command);
                // Other commands can do much work with small buffers, so each ends the turn.
                bytes += if command.is_plain_io() { taken.data_len } else { TURN_BYTES };
                prefetch(engine, &taken, &command, FETCHED_EARLY);
                self.turn.push((taken, command));
            }
        }
        if chains != 0 {
            self.run_turn(engine, id);
        }
        chains
    }

    fn run_turn(&mut self, engine: &mut Engine, id: QueueId) {
        let mut turn = std::mem::take(&mut self.turn);
        let in_batch = turn.len() > 1;
        let mut commands = turn.drain(..);
        while let Some((mut taken, command)) = commands.next() {
            if let [(taken, command), ..] = commands.as_slice() {
                prefetch(engine, taken, command, FETCHED_NEXT);
            }
            let (ram, is_read) = (&*self.rings[id.nexus].memory.ram, taken.is_read);
            if engine.run_plainly(&command, is_read, (ram, taken.data())) {
                let data_in = if is_read { taken.data_len } else { 0 };
                self.add_response(taken, Response::default().as_bytes(), data_in);
                continue;
            }
            // What this command does to the others must find them answered.
            self.rings.publish(id);
            let buffer = std::mem::take(taken.data());
            let request = engine::Request { token: self.keep(taken), command, buffer, is_read };
            engine.submit(request, &self.rings[id.nexus].memory.ram, in_batch);
            self.collect(engine);
        }
        drop(commands);
        self.turn = turn;
        engine.end_batch(&self.rings[id.nexus].memory.ram);
        self.rings.publish(id);
        self.collect(engine);
    }

    /// Reads the command in a chain. A malformed chain, or one for another target, is answered
    /// here.
    fn accept(
        &mut self,
        mut taken: Box<TakenChain>,
        parsed: Result<(), ChainError>,
    ) -> Option<(Box<TakenChain>, Command)> {
        let (nexus, mut request) = (taken.queue.nexus, Request::new_zeroed());
        let parsed =
            parsed.and_then(|()| read_request(&mut taken, &self.rings[nexus], &mut request));
        let response = match (parsed, request.address.lun()) {
            (Ok(tags), Some(lun)) => {
                let (data_out, data_in) =
                    if taken.is_read { (0, taken.data_len) } else { (taken.data_len, 0) };
                let mut command = Command::new(
                    nexus,
                    lun,
                    request.tag.get(),
                    Cdb(request.cdb),
                    data_out,
                    data_in,
                );
                command.add_tags(tags);
                command.add_cdb_tail(&request.cdb_tail);
                return Some((taken, command));
            }
            (Ok(_), None) => wire::BAD_TARGET,
            (Err(error), _) => {
                self.rings.report_bad_chain(taken.queue, error);
                wire::FAILURE
            }
        };
        let response =
            Response { residual: (taken.data_len as u32).into(), response, ..Response::default() };
        self.add_response(taken, response.as_bytes(), 0);
        None
    }

    /// The whole of the response's buffer counts as written, since the data follows it.
    #[inline]
    fn add_response(&mut self, taken: Box<TakenChain>, response: &[u8], data_in: usize) {
        let written = taken.chain.response.len() + data_in;
        self.rings.add_used(taken, response, written);
    }

    /// Gives a command's completion to the driver, now or when its queue starts again.
    pub(super) fn complete(&mut self, taken: Box<TakenChain>, completion: Completion) {
        let (id, device) = (taken.queue, &self.rings[taken.queue.nexus]);
        if !device.queues[id.index].started {
            return self.unsent.push((taken, completion));
        }
        let (mut response, status) = wire::response_codes(completion.response);
        if !completion.data.is_empty()
            && taken.chain.data_in.write(&device.memory.ram, &completion.data).is_err()
        {
            response = wire::FAILURE;
        }
        if let Some((offset, bytes)) = completion.patch.as_deref()
            && taken.chain.data_in.write_at(&device.memory.ram, *offset, bytes).is_err()
        {
            response = wire::FAILURE;
        }
        let residual = (taken.data_len - completion.transferred) as u32;
        let header = Response {
            sense_len: (completion.sense.len() as u32).into(),
            residual: residual.into(),
            status,
            response,
            ..Response::default()
        };
        // On the ring, the protection information lies between the response and the data.
        let data_in = match completion.transferred {
            len @ 1.. if taken.is_read => {
                len + taken.chain.data_in.len().saturating_sub(taken.data_len)
            }
            _ => 0,
        };
        if completion.sense.is_empty() {
            self.add_response(taken, header.as_bytes(), data_in);
        } else {
            self.add_response(taken, &[header.as_bytes(), &completion.sense].concat(), data_in);
        }
        self.rings.publish(id);
    }
}

#[inline]
fn prefetch(engine: &mut Engine, taken: &TakenChain, command: &Command, part: Range) {
    let len = part.end().min(taken.data_len as u64).saturating_sub(part.offset);
    engine.prefetch(command, Range { len, ..part });
}

/// Copies the request out of a chain. Returns the size of its protection information, which is moved
/// behind the data, so that a buffer begins with its data whatever the layout.
#[inline]
fn read_request(
    taken: &mut TakenChain,
    device: &Device,
    request: &mut Request,
) -> Result<u32, ChainError> {
    let (chain, ram) = (&mut taken.chain, &device.memory.ram);
    let read = |bytes: &mut [u8]| match chain.request.read(ram, 0, bytes) {
        Ok(()) if chain.response.len() >= RESPONSE_SIZE => Ok(()),
        _ => Err(ChainError::TooShort),
    };
    let (mut tags_out, mut tags_in) = (0, 0);
    if device.has(VIRTIO_SCSI_F_T10_PI) {
        let mut bytes = [0; Request::SIZE_WITH_TAGS];
        read(&mut bytes)?;
        let (plain, sizes) = Request::with_tags(bytes);
        (*request, tags_out, tags_in) = (plain, sizes.data_out.get(), sizes.data_in.get());
    } else {
        read(request.as_mut_bytes())?;
    }
    if chain.data_out.len() != 0 && chain.data_in.len() != 0 {
        return Err(ChainError::Bidirectional);
    }
    if tags_out as usize > chain.data_out.len() || tags_in as usize > chain.data_in.len() {
        return Err(ChainError::TooShortForTags);
    }
    let tags = tags_out + tags_in;
    if tags != 0 {
        taken.data().rotate(tags as usize);
        taken.data_len -= tags as usize;
    }
    Ok(tags)
}
