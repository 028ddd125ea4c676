//! The request queues: reading commands out of chains, and writing their completions back.

use virtio_bindings::virtio_scsi::VIRTIO_SCSI_F_T10_PI;
use zerocopy::{FromZeros, IntoBytes};

use super::Engine;
use super::chain::ChainError;
use super::commands::FETCHED_EARLY;
use super::device::{Device, QueueId, TakenChain};
use super::queues::TURN_CHAINS;
use super::wire::{self, RESPONSE_SIZE, Request, Response};
use crate::array::{Command, Completion};
use crate::scsi::cdb::Cdb;
use crate::store::MAX_BATCH;

/// A turn also ends once its commands move this much.
const TURN_BYTES: usize = 512 << 10;
const _: () = assert!(TURN_CHAINS <= MAX_BATCH);

impl Engine {
    /// Takes all of a turn's commands before it runs any, so that their data can be prefetched or
    /// read in one batch.
    pub(super) fn run_commands(&mut self, id: QueueId) -> usize {
        let mut commands = std::mem::take(&mut self.turn);
        let (mut chains, mut bytes) = (0, 0);
        while chains < TURN_CHAINS && bytes < TURN_BYTES {
            let Some((taken, parsed)) = self.take(id) else { break };
            chains += 1;
            if let Some((taken, command)) = self.accept(taken, parsed) {
                // Other commands can do much work with small buffers, so each ends the turn.
                bytes += if command.is_plain_io() { taken.data_len } else { TURN_BYTES };
                self.prefetch(&taken, &command, FETCHED_EARLY);
                commands.push((taken, command));
            }
        }
        self.begin(id, &mut commands);
        self.turn = commands;
        chains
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
            parsed.and_then(|()| read_request(&mut taken, &self.devices[nexus.0], &mut request));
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
                self.report_bad_chain(taken.queue, error);
                wire::FAILURE
            }
        };
        let response =
            Response { residual: (taken.data_len as u32).into(), response, ..Response::default() };
        self.respond(taken, response.as_bytes(), 0);
        None
    }

    /// For a command that has just been taken, and has moved its whole buffer.
    /// [`Self::publish`] must follow.
    #[inline]
    pub(super) fn respond_good(&mut self, taken: Box<TakenChain>) {
        let data_in = if taken.is_read { taken.data_len } else { 0 };
        self.add_used(taken, Response::default().as_bytes(), data_in);
    }

    /// Gives a command's completion to the driver, now or when its queue starts again.
    pub(super) fn deliver(&mut self, taken: Box<TakenChain>, completion: Completion) {
        let device = &mut self.devices[taken.queue.nexus.0];
        let queue = &mut device.queues[taken.queue.index];
        if !queue.started {
            return queue.outbox.push((taken, completion));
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
            self.respond(taken, header.as_bytes(), data_in);
        } else {
            self.respond(taken, &[header.as_bytes(), &completion.sense].concat(), data_in);
        }
    }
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
        chain.data().rotate(tags as usize);
        taken.data_len -= tags as usize;
    }
    Ok(tags)
}
