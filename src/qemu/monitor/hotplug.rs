//! Unplugging an HBA, and plugging it in again as it was.

use std::path::Path;
use std::time::Duration;

use serde_json::{Value, json};

use super::qmp::{Qmp, REPLY_TIMEOUT};
use crate::control::NexusStatus;
use crate::failure::{Cause, Failure};
use crate::qemu::args::Hba;
use crate::units::Span;
use crate::wait::{Cancel, Retries, TICK};

/// How long a guest may take to let go of a device. Linux first finishes scanning any HBA that
/// was just plugged in, which takes an emulated CPU on a loaded machine over half a minute.
const UNPLUG_LIMIT: Duration = Duration::from_secs(180);
const DEVICES: &str = "/machine/peripheral";

impl Qmp {
    pub fn is_plugged(&mut self, nexus: &NexusStatus, cancel: Cancel) -> Result<bool, Failure> {
        Ok(self.hba(nexus, cancel)?.is_some())
    }

    /// Returns once the guest has let go of the HBA and QEMU has removed it.
    pub fn unplug(&mut self, nexus: &NexusStatus, cancel: Cancel) -> Result<(), Failure> {
        let name = &nexus.name;
        let Some(id) = self.hba(nexus, cancel)? else {
            return Err(Failure::machinery(format!(
                "{} has no HBA for {name}; it is unplugged already, or was given no id",
                self.peer()
            )));
        };
        let device = self.device_arguments(&id, cancel)?;
        self.store_arguments(nexus, &device, cancel)?;
        let deadline = self.clock().after(UNPLUG_LIMIT);
        let retries = Retries::cheap(self.clock());
        // A PCIe slot refuses while the guest is still powering it up.
        let busy = ["guest is busy", "in the process of unplug"];
        self.retry("device_del", &json!({"id": id}), &busy, &deadline, cancel)?;
        while self.has_device(&id, cancel)? {
            if deadline.has_passed() {
                return Err(Failure::new(
                    Cause::Unmet,
                    format!(
                        "expected the guest to let go of {name} within {}, but it still has it; Linux first waits for every held command",
                        Span(UNPLUG_LIMIT)
                    ),
                ));
            }
            retries.pause(TICK, cancel)?;
        }
        Ok(())
    }

    pub fn plug(&mut self, nexus: &NexusStatus, cancel: Cancel) -> Result<(), Failure> {
        if self.is_plugged(nexus, cancel)? {
            return Err(Failure::machinery(format!("{} is plugged in already", nexus.name)));
        }
        let stored = self.property(&format!("/objects/{}", store_id(nexus)), "identity", cancel)?;
        let mut device = match stored.and_then(|text| serde_json::from_str(text.as_str()?).ok()) {
            Some(device) => device,
            None => self.default_arguments(nexus, cancel)?,
        };
        loop {
            // QEMU frees the old device's socket a moment after the device.
            let deadline = self.clock().after(REPLY_TIMEOUT);
            let Err(error) = self.retry("device_add", &device, &["in use"], &deadline, cancel)
            else {
                return Ok(());
            };
            // QEMU does not list which properties are read-only, but names one that it is given.
            let read_only = error
                .message
                .strip_suffix("' is not writable")
                .and_then(|it| it.rsplit('.').next());
            read_only.and_then(|name| device.as_object_mut()?.remove(name)).ok_or(error.clone())?;
        }
    }

    /// The id of the device on a nexus's socket, or else the id that `qemu-args` gives, if a device has it.
    fn hba(&mut self, nexus: &NexusStatus, cancel: Cancel) -> Result<Option<String>, Failure> {
        let Some(chardev) = self.chardev(nexus, cancel)? else {
            let id = Hba::new(&nexus.name, false).id;
            return Ok(self.has_device(&id, cancel)?.then_some(id));
        };
        for id in self.children(DEVICES, cancel)? {
            if self.property(&format!("{DEVICES}/{id}"), "chardev", cancel)? == Some(json!(chardev))
            {
                return Ok(Some(id));
            }
        }
        Ok(None)
    }

    /// The chardev that is connected to a nexus's socket, whatever its owner has called it.
    fn chardev(&mut self, nexus: &NexusStatus, cancel: Cancel) -> Result<Option<String>, Failure> {
        let socket = nexus.socket.canonicalize().ok();
        let mut relative = None;
        for id in self.children("/chardevs", cancel)? {
            let address =
                self.property(&format!("/chardevs/{id}"), "addr", cancel)?.unwrap_or_default();
            let path = Path::new(address["path"].as_str().unwrap_or_default());
            if path.is_absolute() && socket.is_some() && path.canonicalize().ok() == socket {
                return Ok(Some(id));
            }
            // QEMU's working directory is not known.
            if path.is_relative() && path.file_name() == nexus.socket.file_name() {
                relative.get_or_insert(id);
            }
        }
        Ok(relative)
    }

    /// The arguments of `device_add` that make a device like this one.
    fn device_arguments(&mut self, id: &str, cancel: Cancel) -> Result<Value, Failure> {
        let path = format!("{DEVICES}/{id}");
        let driver = self.property(&path, "type", cancel)?.unwrap_or(json!(Hba::DRIVER));
        let listed = self.call("device-list-properties", &json!({"typename": driver}), cancel)?;
        let mut device = json!({"driver": driver, "id": id});
        if let Some(Value::String(bus)) = self.property(&path, "parent_bus", cancel)? {
            device["bus"] = bus.rsplit('/').next().into();
        }
        for property in listed.unwrap_or_default().as_array().into_iter().flatten() {
            let [name, kind] =
                ["name", "type"].map(|key| property[key].as_str().unwrap_or_default());
            if kind.starts_with("child<") || kind.starts_with("link<") {
                continue;
            }
            let value = self.property(&path, name, cancel)?.unwrap_or_default();
            match value.as_u64() {
                // QEMU gives an address as a number, but 7.2 takes it only as SLOT.FUNCTION.
                Some(number) if name == "addr" => {
                    device[name] = format!("{:x}.{:x}", number >> 3, number & 7).into();
                }
                _ if value.is_null() || value == "" || value == property["default-value"] => {}
                _ => device[name] = value,
            }
        }
        Ok(device)
    }

    /// For an HBA that someone else has unplugged, or that never was there.
    fn default_arguments(&mut self, nexus: &NexusStatus, cancel: Cancel) -> Result<Value, Failure> {
        let Hba { id, chardev, bus, .. } = Hba::new(&nexus.name, true);
        let chardev = self.chardev(nexus, cancel)?.unwrap_or(chardev);
        let mut device = json!({"driver": Hba::DRIVER, "id": id, "chardev": chardev});
        if let Some(bus) = bus
            && self.has_device(&bus, cancel)?
        {
            device["bus"] = bus.into();
        }
        // dm-multipath carries protection information only if all its paths do.
        for other in self.children(DEVICES, cancel)? {
            if self.property(&format!("{DEVICES}/{other}"), "t10_pi", cancel)? == Some(true.into())
            {
                device["t10_pi"] = true.into();
            }
        }
        Ok(device)
    }

    /// Keeps a device's arguments in QEMU itself, so that a later run finds them and another QEMU
    /// does not. An `authz-simple` object that nothing uses is just a named string.
    fn store_arguments(
        &mut self,
        nexus: &NexusStatus,
        device: &Value,
        cancel: Cancel,
    ) -> Result<(), Failure> {
        let id = store_id(nexus);
        let _absent = self.call("object-del", &json!({"id": id}), cancel)?;
        let object = json!({"qom-type": "authz-simple", "id": id, "identity": device.to_string()});
        self.retry("object-add", &object, &[], &self.clock().after(Duration::ZERO), cancel)
    }

    pub(super) fn has_device(&mut self, id: &str, cancel: Cancel) -> Result<bool, Failure> {
        Ok(self.property(&format!("{DEVICES}/{id}"), "realized", cancel)?.is_some())
    }

    fn children(&mut self, path: &str, cancel: Cancel) -> Result<Vec<String>, Failure> {
        let listed = self.call("qom-list", &json!({"path": path}), cancel)?.unwrap_or_default();
        let names = listed.as_array().into_iter().flatten().filter_map(|it| it["name"].as_str());
        Ok(names.filter(|name| *name != "type").map(str::to_owned).collect())
    }

    fn property(
        &mut self,
        path: &str,
        name: &str,
        cancel: Cancel,
    ) -> Result<Option<Value>, Failure> {
        Ok(self.call("qom-get", &json!({"path": path, "property": name}), cancel)?.ok())
    }
}

/// From the socket's path, because two arrays on one guest can have nexuses of one name.
fn store_id(nexus: &NexusStatus) -> String {
    let path = nexus.socket.to_string_lossy();
    format!("alua-unplugged-{}", path.replace(|c: char| !c.is_ascii_alphanumeric(), "-"))
}
