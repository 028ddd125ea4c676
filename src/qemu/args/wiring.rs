//! What QEMU needs to reach an array as one host: RAM that the array can map, and for each port
//! a socket and an HBA.

use std::path::Path;

use crate::control::{Error, Status};
use crate::units::Size;

/// The chassis number of our root ports. Each pair of chassis and slot must be unique in a
/// machine, and users' own root ports count up from chassis 0.
const CHASSIS: u8 = 200;

/// The name by which qemu-guest-agent finds its channel.
pub const AGENT_PORT: &str = "org.qemu.guest_agent.0";

#[derive(Debug, Clone, Copy, Default)]
pub struct Options {
    /// Shared RAM of this size. Any `-m` must equal it; without one QEMU takes this size.
    pub memory: Option<Size>,
    /// Reconnect to a restarted array, which QEMU 7.2 cannot do.
    pub reconnect: bool,
    /// Put each HBA behind a root port, as q35's root bus has no hot-plug.
    pub q35: bool,
    /// Let the HBAs carry protection information, even if no LUN has any yet.
    pub t10_pi: bool,
}

/// One guest's connections to one array or more.
#[derive(Debug, Clone)]
pub struct Wiring {
    pub hbas: Vec<Hba>,
    pub(super) options: Options,
    arrays: usize,
}

#[derive(Debug, Clone)]
pub struct Hba {
    pub nexus: String,
    /// The device's id in QEMU.
    pub id: String,
    pub chardev: String,
    /// The id of its root port, on q35.
    pub bus: Option<String>,
    pub(super) socket: String,
    t10_pi: bool,
    /// The physical slot number of its root port.
    slot: usize,
}

impl Hba {
    pub const DRIVER: &str = "vhost-user-scsi-pci";

    /// Names an HBA as [`Wiring`] does, for a guest that is running already.
    pub fn new(nexus: &str, q35: bool) -> Self {
        // QEMU wants an id to begin with a letter. A nexus's name has one hyphen, so a prefixed id
        // cannot collide with it.
        let id = if nexus.starts_with(|c: char| c.is_ascii_alphabetic()) {
            nexus.to_owned()
        } else {
            format!("hba-{nexus}")
        };
        Self {
            nexus: nexus.to_owned(),
            id,
            chardev: format!("socket-{nexus}"),
            bus: q35.then(|| format!("root-{nexus}")),
            socket: String::new(),
            t10_pi: false,
            slot: 0,
        }
    }

    /// `place` is added to the options of the device that sits on the root bus.
    pub(super) fn args(&self, reconnect: bool, place: &str) -> Vec<String> {
        let Self { id, chardev, slot, .. } = self;
        let path = escaped(&self.socket);
        let retry = if reconnect { ",reconnect-ms=200" } else { "" };
        let mut args = vec!["-chardev".into(), format!("socket,id={chardev},path={path}{retry}")];
        let t10_pi = if self.t10_pi { ",t10_pi=on" } else { "" };
        let device = format!("{},id={id},chardev={chardev}{t10_pi}", Self::DRIVER);
        let devices = match &self.bus {
            None => vec![format!("{device}{place}")],
            Some(bus) => vec![
                format!("pcie-root-port,id={bus},chassis={CHASSIS},slot={slot}{place}"),
                format!("{device},bus={bus}"),
            ],
        };
        args.extend(devices.into_iter().flat_map(|device| ["-device".into(), device]));
        args
    }
}

impl Wiring {
    /// The wiring of `host`, or of the array's first host.
    pub fn new(status: &Status, host: Option<&str>, options: Options) -> Result<Self, Error> {
        let mut wiring = Self { hbas: Vec::new(), options, arrays: 0 };
        wiring.add(status, host).map(|()| wiring)
    }

    /// Connects the guest to one more array. If an earlier array has a nexus of the same name,
    /// the ids of this one's devices are made from `arrayN-NEXUS`.
    pub fn add(&mut self, status: &Status, host: Option<&str>) -> Result<(), Error> {
        let topology = status.topology();
        let host = match host {
            Some(name) => Some(topology.host_name(topology.host(name)?)),
            None => status.hosts.first().map(String::as_str),
        };
        let first_slot = self.hbas.last().map_or(1, |hba| hba.slot + 1);
        let nexuses: Vec<_> = (first_slot..)
            .zip(&status.nexuses)
            .filter(|(_, nexus)| Some(nexus.host.as_str()) == host)
            .collect();
        self.arrays += 1;
        let is_taken = |name: &str| self.hbas.iter().any(|hba| hba.nexus == name);
        let prefix = match nexuses.iter().any(|(_, nexus)| is_taken(&nexus.name)) {
            true => format!("array{}-", self.arrays),
            false => String::new(),
        };
        // Whichever host sees the LUN, as a guest can migrate only between equal HBAs.
        let t10_pi =
            self.options.t10_pi || status.luns.iter().any(|lun| lun.protection_type().is_some());
        for (slot, nexus) in nexuses {
            let socket = nexus.socket.to_string_lossy().into_owned();
            if self.hbas.iter().any(|hba| hba.socket == socket) {
                return Err(Error::usage(format!(
                    "{socket} takes one HBA, and is named twice; give --also another array's directory"
                )));
            }
            let ids = Hba::new(&format!("{prefix}{}", nexus.name), self.options.q35);
            self.hbas.push(Hba { nexus: nexus.name.clone(), socket, t10_pi, slot, ..ids });
        }
        Ok(())
    }

    /// The words to add to a QEMU command. There is no `-m` among them: it would override the
    /// user's own in silence, where a mismatch makes QEMU say so.
    pub fn args(&self) -> Vec<String> {
        let memory = self.options.memory.into_iter().flat_map(|size| {
            [
                "-object".into(),
                format!("memory-backend-memfd,id=alua-ram,size={size},share=on"),
                "-machine".into(),
                "memory-backend=alua-ram".into(),
            ]
        });
        memory
            .chain(self.hbas.iter().flat_map(|hba| hba.args(self.options.reconnect, "")))
            .collect()
    }
}

/// The words that make QEMU listen for a monitor's client and for the guest agent's.
pub fn control_args(qmp: &Path, agent: &Path) -> Vec<String> {
    let agent = [
        ("-chardev", listener("alua-agent", agent)),
        ("-device", "virtio-serial-pci,id=alua-serial".to_owned()),
        (
            "-device",
            format!("virtserialport,bus=alua-serial.0,chardev=alua-agent,name={AGENT_PORT}"),
        ),
    ];
    let agent = agent.into_iter().flat_map(|(option, value)| [option.to_owned(), value]);
    monitor_args("alua-qmp", qmp).into_iter().chain(agent).collect()
}

pub fn monitor_args(id: &str, path: &Path) -> Vec<String> {
    let monitor = format!("chardev={id},mode=control");
    vec!["-chardev".into(), listener(id, path), "-mon".into(), monitor]
}

fn listener(id: &str, path: &Path) -> String {
    format!("socket,id={id},path={},server=on,wait=off", escaped(&path.to_string_lossy()))
}

/// A size as `-m` takes it, where a bare number is MiB.
pub fn ram_size(text: &str) -> Result<Size, String> {
    let is_bare = text.ends_with(|c: char| c.is_ascii_digit());
    if is_bare { format!("{text}M").parse() } else { text.parse() }
}

/// Text as one value in a list of QEMU's options.
pub fn escaped(text: &str) -> String {
    text.replace(',', ",,")
}
