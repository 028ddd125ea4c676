//! The request queues: reading commands out of chains, and writing their completions back.

use zerocopy::{FromZeros, IntoBytes};

use super::Engine;
use super::chain::ChainError;
use super::device::{QueueId, TakenChain};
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
                commands.push((taken, command));
            }
        }
        self.begin(&mut commands);
        self.turn = commands;
        chains
    }

    /// Reads the command in a chain. A malformed chain, or one for another target, is answered
    /// here.
    fn accept(
        &mut self,
        taken: Box<TakenChain>,
        parsed: Result<(), ChainError>,
    ) -> Option<(Box<TakenChain>, Command)> {
        let (nexus, chain) = (taken.queue.nexus, &taken.chain);
        let mut request = Request::new_zeroed();
        let parsed = parsed.and_then(|()| {
            let whole = chain
                .request
                .read(&self.devices[nexus.0].memory.ram, 0, request.as_mut_bytes())
                .is_ok();
            if !whole || chain.response.len() < RESPONSE_SIZE {
                return Err(ChainError::TooShort);
            }
            if chain.data_out.len() != 0 && chain.data_in.len() != 0 {
                Err(ChainError::Bidirectional)
            } else {
                Ok(())
            }
        });
        let response = match (parsed, request.address.lun()) {
            (Ok(()), Some(lun)) => {
                let command = Command::new(
                    nexus,
                    lun,
                    request.tag.get(),
                    Cdb(request.cdb),
                    chain.data_out.len(),
                    chain.data_in.len(),
                );
                return Some((taken, command));
            }
            (Ok(()), None) => wire::BAD_TARGET,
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
        let data_in = if taken.is_read { completion.transferred } else { 0 };
        if completion.sense.is_empty() {
            self.respond(taken, header.as_bytes(), data_in);
        } else {
            self.respond(taken, &[header.as_bytes(), &completion.sense].concat(), data_in);
        }
    }
}
