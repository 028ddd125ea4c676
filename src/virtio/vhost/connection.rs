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

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use vhost::vhost_user::message::*;
use vhost::vhost_user::{
    BackendReqHandler, Error, GpuBackend, Result, VhostUserBackendReqHandlerMut,
};

use super::backend::Backend;
use super::front_ends::FrontEnd;
use crate::config::NexusId;
use crate::engine::Engine;
use crate::event_loop::TransportHandle;
use crate::unix;
use crate::virtio::features;
use crate::virtio::memory::{self, DirtyLog, Extent, MAX_REGIONS, Regions, SHARE_RAM};
use crate::virtio::ring::{Call, Inflight, MAX_QUEUES, MAX_RING_SIZE, Queue};
use crate::virtio::scsi::REQUEST_QUEUES;

/// The `vhost` crate adds REPLY_ACK, which it implements.
const OFFERED_PROTOCOL: VhostUserProtocolFeatures = VhostUserProtocolFeatures::MQ
    .union(VhostUserProtocolFeatures::LOG_SHMFD)
    .union(VhostUserProtocolFeatures::RESET_DEVICE)
    .union(VhostUserProtocolFeatures::INFLIGHT_SHMFD)
    .union(VhostUserProtocolFeatures::CONFIGURE_MEM_SLOTS);

/// QEMU sends the messages of one change to its memory back to back. After this much silence the
/// change is over, and the regions that it removed are unmapped.
const MEMORY_CHANGE_TIMEOUT: Timespec = Timespec { tv_sec: 3, tv_nsec: 0 };

/// Serves a front end until it goes or breaks the protocol. Either is a nexus loss, if the
/// nexus was its own.
pub fn serve(stream: &UnixStream, nexus: NexusId, backend: &TransportHandle<Backend>) {
    let Some(front_end) =
        backend.call(move |backend, engine| backend.connect(engine, nexus)).flatten()
    else {
        return;
    };
    let peer = unix::peer_pid(stream);
    let session = Arc::new(Mutex::new(Session {
        front_end,
        backend: backend.clone(),
        peer,
        awaits_memory: false,
        regions: Regions::default(),
    }));
    let error = match stream.try_clone() {
        Ok(copy) => {
            let mut handler = BackendReqHandler::from_stream(copy, Arc::clone(&session));
            let mut next = || {
                session.lock().map_err(|_| Error::Disconnected)?.end_memory_change(stream)?;
                handler.handle_request()
            };
            std::iter::repeat_with(&mut next).find_map(Result::err).unwrap_or(Error::Disconnected)
        }
        Err(error) => Error::SocketError(error),
    };
    let message = match error {
        Error::ReqHandlerError(error) => Some(error.to_string()),
        // With no RAM to share, QEMU hangs up after SET_FEATURES, having sent no region.
        _ if session.lock().is_ok_and(|session| session.awaits_memory) => {
            Some(SHARE_RAM.to_owned())
        }
        Error::Disconnected | Error::SocketBroken(_) => None,
        error => Some(format!("the front end broke the vhost-user protocol: {error}")),
    };
    backend.call(move |backend, engine| {
        backend.disconnect(engine, front_end);
        if let Some(message) = message {
            engine.array.warn(Some(nexus), message, "the front end disconnected");
        }
    });
}

struct Session {
    front_end: FrontEnd,
    backend: TransportHandle<Backend>,
    /// The front end's process id.
    peer: Option<i32>,
    /// The front end has set its features, and has shared no memory yet.
    awaits_memory: bool,
    regions: Regions,
}

fn refuse(message: impl Into<String>) -> Error {
    Error::ReqHandlerError(io::Error::other(message.into()))
}

fn cannot_map(error: io::Error) -> Error {
    refuse(format!("the guest's memory cannot be mapped: {error}"))
}

fn extent(region: &VhostUserSingleMemoryRegion) -> Extent {
    Extent { guest: region.guest_phys_addr, front_end: region.user_addr, size: region.memory_size }
}

fn queue_index(index: u32) -> Result<usize> {
    Some(index as usize).filter(|&index| index < MAX_QUEUES).ok_or_else(|| {
        refuse(format!(
            "there is no queue {index}; give the device num_queues={REQUEST_QUEUES} or fewer"
        ))
    })
}

fn not_offered<T>() -> Result<T> {
    Err(Error::InvalidOperation("that feature was not offered"))
}

impl Session {
    fn call<T: Send + 'static>(
        &self,
        call: impl FnOnce(&mut Backend, &mut Engine, FrontEnd) -> T + Send + 'static,
    ) -> Result<T> {
        let front_end = self.front_end;
        self.backend
            .call(move |backend, engine| call(backend, engine, front_end))
            .ok_or(Error::Disconnected)
    }

    fn on_queue<T: Send + 'static>(
        &self,
        index: u32,
        call: impl FnOnce(&mut Backend, &mut Engine, FrontEnd, usize) -> std::result::Result<T, String>
        + Send
        + 'static,
    ) -> Result<T> {
        let index = queue_index(index)?;
        self.call(move |backend, engine, front_end| call(backend, engine, front_end, index))?
            .map_err(refuse)
    }

    fn configure(
        &self,
        index: u32,
        change: impl FnOnce(&mut Queue) + Send + 'static,
    ) -> Result<()> {
        self.on_queue(index, |backend, engine, front_end, index| {
            backend.configure(engine, front_end, index, change)
        })
    }

    fn map_region(&mut self, extent: Extent, file: File, offset: u64) -> Result<()> {
        if self.peer.is_some_and(|pid| memory::is_private(pid, extent.front_end, &file)) {
            return Err(refuse(SHARE_RAM));
        }
        self.awaits_memory = false;
        self.regions.add(extent, file, offset).map_err(cannot_map)
    }

    /// Gives the engine the regions as they stand. Its old table comes back to be unmapped on
    /// this thread, where that holds up no command.
    fn publish_memory(&self) -> Result<()> {
        let table = self.regions.table().map_err(cannot_map)?;
        self.call(move |backend, engine, front_end| {
            backend.replace_memory(engine, front_end, table)
        })
        .map(drop)
    }

    /// Unmaps the removed regions, unless the front end sends another message in time.
    fn end_memory_change(&mut self, stream: &UnixStream) -> Result<()> {
        let mut readable = [PollFd::new(stream, PollFlags::IN)];
        if self.regions.has_removed() && poll(&mut readable, Some(&MEMORY_CHANGE_TIMEOUT)) == Ok(0)
        {
            self.regions.unmap_removed();
            self.publish_memory()?;
        }
        Ok(())
    }
}

impl VhostUserBackendReqHandlerMut for Session {
    /// A device that is plugged again keeps its socket, and shares every region anew.
    fn set_owner(&mut self) -> Result<()> {
        self.call(|backend, engine, front_end| {
            backend.reset(engine, front_end, "the device was plugged again")
        })?;
        self.regions = Regions::default();
        self.publish_memory()
    }

    /// The vhost-user specification deprecates this message, and recommends that a back end
    /// ignore it or only disable its rings. It must not discard the connection's state.
    fn reset_owner(&mut self) -> Result<()> {
        Ok(())
    }

    fn reset_device(&mut self) -> Result<()> {
        self.call(|backend, engine, front_end| {
            backend.reset(engine, front_end, "the device was reset or unplugged")
        })
    }

    fn get_features(&mut self) -> Result<u64> {
        Ok(features::OFFERED)
    }

    fn set_features(&mut self, accepted: u64) -> Result<()> {
        let unknown = features::check(accepted).map_err(refuse)?;
        self.awaits_memory = self.regions.is_empty();
        self.call(move |backend, engine, front_end| {
            backend.device_of(front_end).features = accepted & features::OFFERED;
            // A later QEMU may turn on a feature that it implements alone, so this is no refusal.
            if unknown != 0 {
                let message = format!("unknown virtio features {unknown:#x} are ignored");
                engine.array.warn(Some(front_end.nexus), message, "the front end set its features");
            }
        })
    }

    fn get_protocol_features(&mut self) -> Result<VhostUserProtocolFeatures> {
        Ok(OFFERED_PROTOCOL)
    }

    fn set_protocol_features(&mut self, accepted: u64) -> Result<()> {
        match accepted & !(OFFERED_PROTOCOL | VhostUserProtocolFeatures::REPLY_ACK).bits() {
            0 => Ok(()),
            extra => Err(refuse(format!(
                "the front end set the vhost-user protocol features {extra:#x}, which were not offered"
            ))),
        }
    }

    fn get_queue_num(&mut self) -> Result<u64> {
        Ok(MAX_QUEUES as u64)
    }

    fn set_mem_table(
        &mut self,
        regions: &[VhostUserMemoryRegion],
        files: Vec<File>,
        _: Option<bool>,
    ) -> Result<Option<Vec<vhost::VhostUserMemoryRegionBase>>> {
        self.regions = Regions::default();
        for (region, file) in regions.iter().zip(files) {
            let VhostUserMemoryRegion { guest_phys_addr, user_addr, memory_size, .. } = *region;
            let extent = Extent { guest: guest_phys_addr, front_end: user_addr, size: memory_size };
            self.map_region(extent, file, region.mmap_offset)?;
        }
        self.publish_memory().map(|()| None)
    }

    fn get_max_mem_slots(&mut self) -> Result<u64> {
        Ok(MAX_REGIONS as u64)
    }

    fn add_mem_region(
        &mut self,
        region: &VhostUserSingleMemoryRegion,
        file: File,
        _: Option<bool>,
    ) -> Result<Option<vhost::VhostUserMemoryRegionBase>> {
        self.map_region(extent(region), file, region.mmap_offset)?;
        self.publish_memory().map(|()| None)
    }

    fn remove_mem_region(&mut self, region: &VhostUserSingleMemoryRegion) -> Result<()> {
        self.regions.remove(extent(region)).map_err(cannot_map)?;
        self.publish_memory()
    }

    fn set_vring_num(&mut self, index: u32, size: u32) -> Result<()> {
        let size = u16::try_from(size)
            .ok()
            .filter(|&size| size.is_power_of_two() && size <= MAX_RING_SIZE);
        let size = size.ok_or_else(|| {
            refuse(format!(
                "the size of queue {index} must be a power of two up to {MAX_RING_SIZE}"
            ))
        })?;
        self.configure(index, move |queue| queue.config.size = size)
    }

    fn set_vring_addr(
        &mut self,
        index: u32,
        flags: VhostUserVringAddrFlags,
        descriptors: u64,
        used: u64,
        available: u64,
        log: u64,
    ) -> Result<()> {
        let log = flags.contains(VhostUserVringAddrFlags::VHOST_VRING_F_LOG).then_some(log);
        self.configure(index, move |queue| {
            queue.config.addresses = Some([descriptors, available, used]);
            queue.config.log_address = log;
        })
    }

    fn set_vring_base(&mut self, index: u32, base: u32) -> Result<()> {
        self.configure(index, move |queue| queue.config.base = base as u16)
    }

    fn get_vring_base(&mut self, index: u32) -> Result<VhostUserVringState> {
        let (front_end, queue) = (self.front_end, queue_index(index)?);
        let base =
            self.backend.call_until(move |backend, engine| backend.stop(engine, front_end, queue));
        Ok(VhostUserVringState::new(index, base.ok_or(Error::Disconnected)?.into()))
    }

    fn set_vring_kick(&mut self, index: u8, kick: Option<File>) -> Result<()> {
        let kick = kick.ok_or_else(|| {
            refuse(format!(
                "queue {index} has no kick descriptor, and rings are not polled without one"
            ))
        })?;
        self.on_queue(index.into(), |backend, engine, front_end, index| {
            backend.attach_kick(engine, front_end, index, kick)
        })
    }

    fn set_vring_call(&mut self, index: u8, call: Option<File>) -> Result<()> {
        let call = call.map(Call::new);
        self.on_queue(index.into(), |backend, _, front_end, index| {
            backend.attach_call(front_end, index, call);
            Ok(())
        })
    }

    fn set_vring_err(&mut self, _: u8, _: Option<File>) -> Result<()> {
        Ok(())
    }

    fn set_vring_enable(&mut self, index: u32, enabled: bool) -> Result<()> {
        self.configure(index, move |queue| queue.enabled = enabled)
    }

    fn get_inflight_fd(
        &mut self,
        description: &VhostUserInflight,
    ) -> Result<(VhostUserInflight, File)> {
        let server = self.call(|backend, _, _| backend.server_id)?;
        let (description, file) = Inflight::create(description, server)
            .map_err(|error| refuse(format!("no inflight buffer can be made: {error}")))?;
        self.set_inflight_fd(&description, file.try_clone().map_err(Error::ReqHandlerError)?)?;
        Ok((description, file))
    }

    fn set_inflight_fd(&mut self, description: &VhostUserInflight, file: File) -> Result<()> {
        let inflight = Inflight::open(description, file)
            .map_err(|error| refuse(format!("the inflight buffer cannot be used: {error}")))?;
        self.call(move |backend, _, front_end| {
            backend.device_of(front_end).inflight = Some(Arc::new(inflight))
        })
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

    fn set_log_base(&mut self, area: &VhostUserLog, file: File) -> Result<()> {
        let log = DirtyLog::open(file, area.mmap_offset, area.mmap_size)
            .map_err(|error| refuse(format!("the log of written pages cannot be used: {error}")))?;
        self.call(move |backend, _, front_end| backend.device_of(front_end).dirty_log = Some(log))
    }
}
