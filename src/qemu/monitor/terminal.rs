//! A virtio console that is plugged in for one shell. The guest has it as a /dev/hvcN, which is a
//! whole terminal, and the agent stays free for the watch.

use std::path::Path;
use std::time::Duration;

use serde_json::json;

use super::qmp::{Qmp, TERMINAL_ID};
use crate::failure::Failure;
use crate::wait::{Cancel, time_limit};

const REMOVAL_LIMIT: Duration = Duration::from_secs(10);

impl Qmp {
    /// QEMU connects the console to whoever listens on `socket`.
    pub fn add_terminal(&mut self, socket: &Path, cancel: Cancel) -> Result<(), Failure> {
        if self.has_device(TERMINAL_ID, cancel)? {
            return Err(Failure::machinery(
                "that guest has a shell open already, and can have one",
            ));
        }
        let address = json!({"type": "unix", "data": {"path": socket}});
        let backend = json!({"type": "socket", "data": {"addr": address, "server": false}});
        self.run_with("chardev-add", &json!({"id": TERMINAL_ID, "backend": backend}), cancel)?;
        let device = json!({
            "driver": "virtconsole", "id": TERMINAL_ID, "bus": "alua-serial.0", "chardev": TERMINAL_ID,
        });
        self.run_with("device_add", &device, cancel)
            .map(drop)
            .inspect_err(|_| drop(self.remove_terminal()))
    }

    pub fn remove_terminal(&mut self) -> Result<(), Failure> {
        let (id, cancel) = (json!({"id": TERMINAL_ID}), &time_limit(REMOVAL_LIMIT));
        let _absent = self.call("device_del", &id, cancel)?;
        // QEMU frees the device's socket a moment after the device.
        self.retry("chardev-remove", &id, &["busy"], &self.clock().after(REMOVAL_LIMIT), cancel)
    }
}
