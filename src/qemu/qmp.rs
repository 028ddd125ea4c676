//! QEMU's monitor: unplugging an HBA, and plugging it in again as it was.

use std::collections::HashMap;
use std::path::Path;
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use super::channel::{self, Cancel, Channel, TICK, sleep};
use crate::control::Error;
use crate::qemu_args::Hba;
use crate::units::Span;

const REPLY_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a guest may take to let go of a device. Linux first finishes scanning any HBA that
/// was just plugged in, which takes an emulated CPU on a loaded machine over half a minute.
const UNPLUG_LIMIT: Duration = Duration::from_secs(180);
const RETRY: Duration = Duration::from_millis(250);

#[derive(Debug)]
pub struct Qmp {
    channel: Channel,
    requests: u64,
    /// By device id: the arguments of `device_add` that bring back what was unplugged.
    unplugged: HashMap<String, Value>,
}

impl Qmp {
    pub fn connect(path: &Path, host: &str) -> Result<Self, Error> {
        let channel = Channel::connect(path, format!("the QEMU of {host}"))?;
        Ok(Self { channel, requests: 0, unplugged: HashMap::new() })
    }

    pub fn greet(&mut self, cancel: Cancel) -> Result<(), Error> {
        match self.channel.receive(Instant::now() + REPLY_TIMEOUT, cancel)? {
            Some(greeting) if greeting.get("QMP").is_some() => {
                self.run("qmp_capabilities", cancel).map(drop)
            }
            _ => Err(Error::refused(format!(
                "{} sends no QMP greeting; the socket must be a -qmp one with no other client",
                self.channel.peer()
            ))),
        }
    }

    pub fn check_open(&self) -> Result<(), Error> {
        self.channel.check_open()
    }

    /// QEMU's word for the state of the machine, such as `running`.
    pub fn run_state(&mut self, cancel: Cancel) -> Result<String, Error> {
        Ok(self.run("query-status", cancel)?["status"].as_str().unwrap_or_default().to_owned())
    }

    pub fn run(&mut self, command: &str, cancel: Cancel) -> Result<Value, Error> {
        self.call(command, &json!({}), cancel)?.map_err(|why| self.refusal(command, &why))
    }

    pub fn has(&mut self, id: &str, cancel: Cancel) -> Result<bool, Error> {
        Ok(self.property(id, "realized", cancel)?.is_some())
    }

    /// Returns once the guest has let go of the HBA and QEMU has removed it.
    pub fn unplug(&mut self, nexus: &str, cancel: Cancel) -> Result<(), Error> {
        let id = Hba::new(nexus, false).id;
        let mut device = json!({"driver": Hba::DRIVER, "id": id});
        let Some(chardev) = self.property(&id, "chardev", cancel)? else {
            return Err(Error::refused(format!(
                "{} has no HBA with the id {id}; it is unplugged already, or was given another id",
                self.channel.peer()
            )));
        };
        device["chardev"] = chardev;
        if let Some(Value::String(bus)) = self.property(&id, "parent_bus", cancel)? {
            device["bus"] = bus.rsplit('/').next().into();
        }
        for name in ["addr", "num_queues", "virtqueue_size", "max_sectors", "cmd_per_lun"] {
            if let Some(value) = self.property(&id, name, cancel)?.as_ref().and_then(Value::as_u64)
            {
                // QEMU 7.2 turns every value into text, and reads an address as SLOT.FUNCTION.
                let address = format!("{:x}.{:x}", value >> 3, value & 7);
                device[name] = if name == "addr" { address.into() } else { value.into() };
            }
        }
        let deadline = Instant::now() + UNPLUG_LIMIT;
        // A PCIe slot refuses while the guest is still powering it up.
        let busy = ["guest is busy", "in the process of unplug"];
        self.retry("device_del", &json!({"id": id}), &busy, deadline, cancel)?;
        self.unplugged.insert(id.clone(), device);
        while self.has(&id, cancel)? {
            if Instant::now() >= deadline {
                return Err(Error::failed(format!(
                    "expected the guest to let go of {nexus} within {}, but it still has it; Linux first waits for every held command",
                    Span(UNPLUG_LIMIT)
                )));
            }
            sleep(TICK, cancel)?;
        }
        Ok(())
    }

    pub fn plug(&mut self, nexus: &str, cancel: Cancel) -> Result<(), Error> {
        let Hba { id, chardev, bus, .. } = Hba::new(nexus, true);
        if self.has(&id, cancel)? {
            return Err(Error::refused(format!("{nexus} is plugged in already")));
        }
        let device = match self.unplugged.remove(&id) {
            Some(device) => device,
            None => {
                let mut device = json!({"driver": Hba::DRIVER, "id": id, "chardev": self.chardev(nexus, cancel)?.unwrap_or(chardev)});
                if let Some(bus) = bus
                    && self.has(&bus, cancel)?
                {
                    device["bus"] = bus.into();
                }
                device
            }
        };
        // QEMU frees the old device's socket a moment after the device.
        self.retry("device_add", &device, &["in use"], Instant::now() + REPLY_TIMEOUT, cancel)
    }

    /// The chardev that is connected to a nexus's socket, whatever its owner has called it.
    fn chardev(&mut self, nexus: &str, cancel: Cancel) -> Result<Option<String>, Error> {
        let socket = format!("/{nexus}.sock");
        let chardevs = self.run("query-chardev", cancel)?;
        let mut chardevs = chardevs.as_array().into_iter().flatten();
        let found =
            chardevs.find(|it| it["filename"].as_str().is_some_and(|name| name.contains(&socket)));
        Ok(found.and_then(|it| it["label"].as_str()).map(str::to_owned))
    }

    fn property(&mut self, id: &str, name: &str, cancel: Cancel) -> Result<Option<Value>, Error> {
        let arguments = json!({"path": format!("/machine/peripheral/{id}"), "property": name});
        Ok(self.call("qom-get", &arguments, cancel)?.ok())
    }

    /// Repeats a command while its error is one that passes.
    fn retry(
        &mut self,
        command: &str,
        arguments: &Value,
        passing: &[&str],
        deadline: Instant,
        cancel: Cancel,
    ) -> Result<(), Error> {
        loop {
            let Err(why) = self.call(command, arguments, cancel)? else { return Ok(()) };
            if Instant::now() >= deadline || !passing.iter().any(|words| why.contains(words)) {
                return Err(self.refusal(command, &why));
            }
            sleep(RETRY, cancel)?;
        }
    }

    fn refusal(&self, command: &str, why: &str) -> Error {
        let hint = if why.contains("does not support hotplug") {
            "; give --q35, which puts each HBA behind a root port"
        } else {
            ""
        };
        Error::refused(format!("{} refuses {command}: {why}{hint}", self.channel.peer()))
    }

    fn call(
        &mut self,
        command: &str,
        arguments: &Value,
        cancel: Cancel,
    ) -> Result<Result<Value, String>, Error> {
        let deadline = Instant::now() + REPLY_TIMEOUT;
        self.requests += 1;
        let request = json!({"execute": command, "arguments": arguments, "id": self.requests});
        self.channel.send(format!("{request}\n").as_bytes(), deadline, cancel)?;
        while let Some(object) = self.channel.receive(deadline, cancel)? {
            if object["id"] == self.requests
                && let Some(reply) = channel::reply(object)
            {
                return Ok(reply);
            }
        }
        let (peer, timeout) = (self.channel.peer(), Span(REPLY_TIMEOUT));
        Err(Error::refused(format!("{peer} did not answer {command} within {timeout}")))
    }
}
