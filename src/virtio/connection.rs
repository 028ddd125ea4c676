//! One front end's vhost-user connection, on a thread of its own, so that a peer which stalls
//! in the middle of a message holds up nobody else.
//!
//! This implements the `vhost` crate's request handler directly. The daemon in
//! `vhost-user-backend` refuses the second SET_OWNER that QEMU sends for a re-plug, fails both
//! inflight messages, and runs threads for each connection that would have to share the array.

use std::fs::File;
use std::io;
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex};

use vhost::vhost_user::message::*;
use vhost::vhost_user::{
    BackendReqHandler, Error, GpuBackend, Result, VhostUserBackendReqHandlerMut,
};
use virtio_bindings::virtio_config::VIRTIO_F_VERSION_1;
use virtio_bindings::virtio_ring::{VIRTIO_RING_F_EVENT_IDX, VIRTIO_RING_F_INDIRECT_DESC};
use virtio_bindings::virtio_scsi::{VIRTIO_SCSI_F_CHANGE, VIRTIO_SCSI_F_HOTPLUG};

use super::device::{Call, QueueId};
use super::inflight::Inflight;
use super::memory::{self, MemoryTable, SHARE_RAM};
use super::ring::MAX_SIZE;
use super::setup::PROTOCOL_FEATURES;
use super::wire::{QUEUES, REQUEST_QUEUES};
use super::{Engine, Handle};
use crate::config::NexusId;

const FEATURES: u64 = 1 << VIRTIO_F_VERSION_1
    | 1 << PROTOCOL_FEATURES
    | 1 << VIRTIO_RING_F_INDIRECT_DESC
    | 1 << VIRTIO_RING_F_EVENT_IDX
    | 1 << VIRTIO_SCSI_F_HOTPLUG
    | 1 << VIRTIO_SCSI_F_CHANGE;

/// Serves a front end until it goes or breaks the protocol. Either is a nexus loss.
pub fn serve(stream: &UnixStream, nexus: NexusId, engine: &Handle) {
    let peer = rustix::net::sockopt::socket_peercred(stream)
        .ok()
        .map(|peer| peer.pid.as_raw_nonzero().get());
    let session = Arc::new(Mutex::new(Session {
        nexus,
        engine: engine.clone(),
        peer,
        awaits_memory: false,
        has_memory: false,
    }));
    let error = match stream.try_clone() {
        Ok(stream) => {
            let mut handler = BackendReqHandler::from_stream(stream, Arc::clone(&session));
            std::iter::repeat_with(|| handler.handle_request())
                .find_map(Result::err)
                .unwrap_or(Error::Disconnected)
        }
        Err(error) => Error::SocketError(error),
    };
    let message = match error {
        Error::ReqHandlerError(error) => Some(error.to_string()),
        // With no RAM to share, QEMU gives up between SET_FEATURES and SET_MEM_TABLE.
        _ if session.lock().is_ok_and(|session| session.awaits_memory) => {
            Some(SHARE_RAM.to_owned())
        }
        Error::Disconnected | Error::SocketBroken(_) => None,
        error => Some(format!("the front end broke the vhost-user protocol: {error}")),
    };
    engine.call(move |engine| {
        engine.disconnect(nexus);
        if let Some(message) = message {
            engine.array.warn(Some(nexus), message, "the front end disconnected");
        }
    });
}

struct Session {
    nexus: NexusId,
    engine: Handle,
    peer: Option<i32>,
    awaits_memory: bool,
    has_memory: bool,
}

fn refuse(message: impl Into<String>) -> Error {
    Error::ReqHandlerError(io::Error::other(message.into()))
}

fn not_offered<T>() -> Result<T> {
    Err(Error::InvalidOperation("that feature was not offered"))
}

impl Session {
    fn call<T: Send + 'static>(
        &self,
        call: impl FnOnce(&mut Engine, NexusId) -> T + Send + 'static,
    ) -> Result<T> {
        let nexus = self.nexus;
        self.engine.call(move |engine| call(engine, nexus)).ok_or(Error::Disconnected)
    }

    fn on_queue<T: Send + 'static>(
        &self,
        index: u32,
        call: impl FnOnce(&mut Engine, QueueId) -> std::result::Result<T, String> + Send + 'static,
    ) -> Result<T> {
        let index = index as usize;
        if index >= QUEUES {
            return Err(refuse(format!(
                "there is no queue {index}; give the device num_queues={REQUEST_QUEUES} or fewer"
            )));
        }
        self.call(move |engine, nexus| call(engine, QueueId { nexus, index }))?.map_err(refuse)
    }
}

impl VhostUserBackendReqHandlerMut for Session {
    fn set_owner(&mut self) -> Result<()> {
        self.call(|engine, nexus| engine.reset(nexus, "the device was plugged again"))
    }

    fn reset_owner(&mut self) -> Result<()> {
        self.reset_device()
    }

    fn reset_device(&mut self) -> Result<()> {
        self.call(|engine, nexus| engine.reset(nexus, "the device was reset or unplugged"))
    }

    fn get_features(&mut self) -> Result<u64> {
        Ok(FEATURES)
    }

    /// QEMU passes on bits that only it implements, so unknown ones are no error.
    fn set_features(&mut self, features: u64) -> Result<()> {
        self.awaits_memory = !self.has_memory;
        self.call(move |engine, nexus| engine.device(nexus).features = features & FEATURES)
    }

    fn get_protocol_features(&mut self) -> Result<VhostUserProtocolFeatures> {
        Ok(VhostUserProtocolFeatures::MQ
            | VhostUserProtocolFeatures::RESET_DEVICE
            | VhostUserProtocolFeatures::INFLIGHT_SHMFD)
    }

    fn set_protocol_features(&mut self, _: u64) -> Result<()> {
        Ok(())
    }

    fn get_queue_num(&mut self) -> Result<u64> {
        Ok(QUEUES as u64)
    }

    fn set_mem_table(
        &mut self,
        regions: &[VhostUserMemoryRegion],
        files: Vec<File>,
        _: Option<bool>,
    ) -> Result<Option<Vec<vhost::VhostUserMemoryRegionBase>>> {
        if !self.has_memory && self.peer.is_some_and(|pid| memory::is_private(pid, regions, &files))
        {
            return Err(refuse(SHARE_RAM));
        }
        let table = MemoryTable::new(regions, files)
            .map_err(|error| refuse(format!("the guest's memory cannot be mapped: {error}")))?;
        (self.awaits_memory, self.has_memory) = (false, true);
        // The old table comes back to be unmapped here, where that holds up no command.
        self.call(move |engine, nexus| {
            engine.finish_jobs(|task| task.taken.queue.nexus == nexus);
            std::mem::replace(&mut engine.device(nexus).memory, table)
        })?;
        Ok(None)
    }

    fn set_vring_num(&mut self, index: u32, size: u32) -> Result<()> {
        let size =
            u16::try_from(size).ok().filter(|&size| size.is_power_of_two() && size <= MAX_SIZE);
        let size = size.ok_or_else(|| {
            refuse(format!("the size of queue {index} must be a power of two up to {MAX_SIZE}"))
        })?;
        self.on_queue(index, move |engine, id| engine.configure(id, |queue| queue.size = size))
    }

    fn set_vring_addr(
        &mut self,
        index: u32,
        _: VhostUserVringAddrFlags,
        descriptors: u64,
        used: u64,
        available: u64,
        _: u64,
    ) -> Result<()> {
        self.on_queue(index, move |engine, id| {
            engine.configure(id, |queue| queue.addresses = Some([descriptors, available, used]))
        })
    }

    fn set_vring_base(&mut self, index: u32, base: u32) -> Result<()> {
        self.on_queue(index, move |engine, id| {
            engine.configure(id, |queue| queue.base = base as u16)
        })
    }

    fn get_vring_base(&mut self, index: u32) -> Result<VhostUserVringState> {
        self.on_queue(index, move |engine, id| {
            Ok(VhostUserVringState::new(index, engine.stop(id).into()))
        })
    }

    fn set_vring_kick(&mut self, index: u8, kick: Option<File>) -> Result<()> {
        let kick = kick.ok_or_else(|| {
            refuse(format!(
                "queue {index} has no kick descriptor, and rings are not polled without one"
            ))
        })?;
        self.on_queue(index.into(), move |engine, id| engine.attach_kick(id, kick))
    }

    fn set_vring_call(&mut self, index: u8, call: Option<File>) -> Result<()> {
        let call = call.map(Call::new);
        self.on_queue(index.into(), move |engine, id| {
            engine.attach_call(id, call);
            Ok(())
        })
    }

    fn set_vring_err(&mut self, _: u8, _: Option<File>) -> Result<()> {
        Ok(())
    }

    fn set_vring_enable(&mut self, index: u32, enabled: bool) -> Result<()> {
        self.on_queue(index, move |engine, id| engine.enable(id, enabled))
    }

    fn get_inflight_fd(
        &mut self,
        description: &VhostUserInflight,
    ) -> Result<(VhostUserInflight, File)> {
        let server = self.call(|engine, _| engine.server_id)?;
        let (description, file) = Inflight::create(description, server)
            .map_err(|error| refuse(format!("no inflight buffer can be made: {error}")))?;
        self.set_inflight_fd(&description, file.try_clone().map_err(Error::ReqHandlerError)?)?;
        Ok((description, file))
    }

    fn set_inflight_fd(&mut self, description: &VhostUserInflight, file: File) -> Result<()> {
        let inflight = Inflight::open(description, file)
            .map_err(|error| refuse(format!("the inflight buffer cannot be used: {error}")))?;
        self.call(move |engine, nexus| engine.device(nexus).inflight = Some(Arc::new(inflight)))
    }

    fn get_config(&mut self, _: u32, _: u32, _: VhostUserConfigFlags) -> Result<Vec<u8>> {
        not_offered()
    }

    fn set_config(&mut self, _: u32, _: &[u8], _: VhostUserConfigFlags) -> Result<()> {
        not_offered()
    }

    fn set_gpu_socket(&mut self, _: GpuBackend) -> Result<()> {
        not_offered()
    }

    fn get_shared_object(&mut self, _: VhostUserSharedMsg) -> Result<File> {
        not_offered()
    }

    fn get_max_mem_slots(&mut self) -> Result<u64> {
        not_offered()
    }

    fn add_mem_region(
        &mut self,
        _: &VhostUserSingleMemoryRegion,
        _: File,
        _: Option<bool>,
    ) -> Result<Option<vhost::VhostUserMemoryRegionBase>> {
        not_offered()
    }

    fn remove_mem_region(&mut self, _: &VhostUserSingleMemoryRegion) -> Result<()> {
        not_offered()
    }

    fn set_device_state_fd(
        &mut self,
        _: VhostTransferStateDirection,
        _: VhostTransferStatePhase,
        _: File,
    ) -> Result<Option<File>> {
        not_offered()
    }

    fn check_device_state(&mut self) -> Result<()> {
        not_offered()
    }

    fn get_shmem_config(&mut self) -> Result<VhostUserShMemConfig> {
        not_offered()
    }

    fn set_log_base(&mut self, _: &VhostUserLog, _: File) -> Result<()> {
        not_offered()
    }
}
