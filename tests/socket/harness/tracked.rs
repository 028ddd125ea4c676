//! A front end that survives the death of its server.

use std::fs::File;
use std::os::fd::AsRawFd;

use vhost::VhostBackend;
use vhost::vhost_user::VhostUserFrontend;
use vhost::vhost_user::message::VhostUserInflight;

use super::{Array, Path, Shape};

/// What QEMU says of the rings whenever it speaks of the record. Linux's are larger all the same.
const CLAIMED_RING_SIZE: u16 = 128;

/// A path whose front end keeps the back end's record of open commands, as QEMU 10 does.
pub struct Tracked {
    pub path: Path,
    record: (VhostUserInflight, File),
}

impl Tracked {
    pub fn connect(array: &Array, nexus: &str) -> Self {
        let path = Path::unstarted(&array.socket(nexus), Shape { ring_size: 1024, ..Shape::LINUX });
        let features = path.hba().link.features;
        let record = path.hba().link.talk("asking for the record", |frontend| {
            frontend.set_features(features)?;
            frontend.get_inflight_fd(&VhostUserInflight::new(0, 0, 3, CLAIMED_RING_SIZE))
        });
        let tracked = Self { path, record: record.unwrap() };
        tracked.start();
        tracked.path.attentions();
        tracked
    }

    pub fn start(&self) {
        let (layout, file) = &self.record;
        let layout = &VhostUserInflight { queue_size: CLAIMED_RING_SIZE, ..*layout };
        let features = self.path.hba().link.features;
        let sent = self.path.hba().link.talk("giving the record back", |frontend| {
            frontend.set_features(features)?;
            frontend.set_inflight_fd(layout, file.as_raw_fd())
        });
        sent.unwrap();
        self.path.start();
    }

    pub fn resume(&self) {
        self.path.reconnect();
        self.start();
    }
}
