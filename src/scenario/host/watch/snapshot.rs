//! What a guest's sysfs, device-mapper and multipathd say of its disks at one moment: the output of
//! `scripts/snapshot`, read.

use std::collections::HashMap;

use crate::config::{LunId, PortId, Topology};
use crate::record::{PathBelief, PathChange};

#[derive(Debug, Clone)]
pub struct Snapshot {
    /// The disks on HBAs that name a port of the array.
    pub disks: Vec<Disk>,
    /// The disks whose VPD page 83h the kernel lacks, so that nothing says where they lead.
    pub nameless: Vec<String>,
    pub multipathd: Multipathd,
    pub lacks_dmsetup: bool,
    /// Neither virtio_scsi nor iscsi_tcp is loaded.
    pub lacks_driver: bool,
    /// By their names in the kernel, such as `dm-0`.
    map_devices: HashMap<String, MapDevice>,
    /// How many of the host's changes of belief had been recorded with it.
    pub changes: usize,
}

/// A multipath device as the kernel has it.
#[derive(Debug, Clone)]
pub struct MapDevice {
    pub wwid: String,
    /// In bytes.
    pub size: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Multipathd {
    Answers,
    Silent,
    Stopped,
    Missing,
}

#[derive(Debug, Clone)]
pub struct Disk {
    /// Such as `2:0:0:1`.
    pub address: String,
    /// Such as `sda`.
    pub name: String,
    /// Such as `8:0`.
    pub number: String,
    pub port: PortId,
    /// The array's own number for the LUN that the host takes it for.
    pub lun: LunId,
    /// The number that its commands are sent to.
    pub lun_number: LunId,
    /// As multipath and the array's status spell it.
    pub wwid: String,
    /// The multipath device that holds it, such as `dm-0`.
    pub map: Option<String>,
    pub belief: PathBelief,
}

impl Snapshot {
    /// `None` if the text is cut short, or a disk went while it was being read.
    pub fn parse(text: &str, topology: &Topology) -> Option<Self> {
        let text = format!("\n{}", text.strip_suffix("end\n")?);
        let (sysfs, rest) = text.split_once("\nmultipathd ")?;
        let (tables, paths) = rest.split_once("\npaths\n").unwrap_or((rest, ""));
        let port = |line: &str| {
            let (disk, port) = line.strip_prefix("port ")?.split_once(' ')?;
            let mut rows = sysfs.lines().filter_map(|line| line.strip_prefix("disk "));
            let row = rows.find(|row| row.split(' ').nth(1) == Some(disk))?;
            Some((row.split(':').next()?, topology.port(port).ok()?))
        };
        let ports: HashMap<_, _> = sysfs.lines().filter_map(port).collect();
        let mut disks: Vec<_> =
            sysfs.lines().filter_map(|line| Disk::parse(line, &ports)).collect();
        let sessions = sysfs.lines().filter_map(|it| it.strip_prefix("session ")?.split_once(' '));
        let sessions: HashMap<_, _> = sessions.collect();
        for disk in &mut disks {
            disk.belief.session_state = sessions.get(disk.hba()).map(|&state| state.to_owned());
        }
        disks.sort_by_key(|disk| (disk.lun, disk.port));
        // With no path, multipathd says `ok` or nothing.
        let is_answer = |line: &str| line.starts_with("path ") || matches!(line.trim(), "ok" | "");
        let multipathd = match tables.lines().next()? {
            "running" if paths.lines().all(is_answer) => Multipathd::Answers,
            "running" => Multipathd::Silent,
            "stopped" => Multipathd::Stopped,
            _ => Multipathd::Missing,
        };
        add_beliefs(&mut disks, tables, paths);
        Some(Self {
            disks,
            nameless: sysfs
                .lines()
                .filter_map(|it| it.strip_prefix("nameless "))
                .map(Into::into)
                .collect(),
            multipathd,
            lacks_dmsetup: tables.lines().any(|line| line == "no-dmsetup"),
            lacks_driver: sysfs.lines().any(|line| line == "no-driver"),
            map_devices: sysfs.lines().filter_map(MapDevice::parse).collect(),
            changes: 0,
        })
    }

    /// Takes in one change of belief. A disk that is new is taken from `later`.
    pub fn apply(&mut self, change: &PathChange, later: &Self) {
        let is_it = |disk: &Disk| disk.name == change.disk;
        let known = self.disks.iter().position(is_it).map(|at| self.disks.remove(at));
        let disk = known.or_else(|| later.disks.iter().find(|disk| is_it(disk)).cloned());
        self.disks
            .extend(disk.zip(change.belief.clone()).map(|(disk, belief)| Disk { belief, ..disk }));
        self.disks.sort_by_key(|disk| (disk.lun, disk.port));
    }

    pub fn map_of(&self, disk: &Disk) -> Option<&MapDevice> {
        self.map_devices.get(disk.map.as_ref()?)
    }

    pub fn disks_of(&self, lun: LunId) -> impl Iterator<Item = &Disk> + Clone {
        self.disks.iter().filter(move |disk| disk.lun == lun)
    }
}

/// `tables` has the output of `dmsetup status`, and `paths` multipathd's rows.
fn add_beliefs(disks: &mut [Disk], tables: &str, paths: &str) {
    // A group begins with a letter for its state, and a path with its device number and a letter.
    let mut in_maps = HashMap::new();
    for (_, status) in tables.lines().filter_map(|line| line.rsplit_once(" multipath ")) {
        let (mut words, mut is_group_active) = (status.split(' '), false);
        while let Some(word) = words.next() {
            match word {
                "A" | "E" | "D" => is_group_active = word == "A",
                number if number.contains(':') => {
                    in_maps.insert(number, (words.next() == Some("A"), is_group_active));
                }
                _ => {}
            }
        }
    }
    let checked: HashMap<_, _> = (paths.lines())
        .filter_map(|line| match line.splitn(4, ' ').collect::<Vec<_>>()[..] {
            ["path", name, priority, checker] => Some((name, (priority, checker))),
            _ => None,
        })
        .collect();
    for Disk { name, number, belief, .. } in disks {
        let Some(&(is_active, is_group_active)) = in_maps.get(number.as_str()) else { continue };
        belief.dm_state = Some(if is_active { "active" } else { "failed" }.to_owned());
        belief.in_use = Some(is_active && is_group_active);
        if let Some((priority, checker)) = checked.get(name.as_str()) {
            belief.priority = priority.parse().ok();
            belief.checker_state = Some(checker.trim().to_owned());
        }
    }
}

impl MapDevice {
    fn parse(line: &str) -> Option<(String, Self)> {
        let ["map", name, sectors, uuid] = line.split(' ').collect::<Vec<_>>()[..] else {
            return None;
        };
        let wwid = uuid.strip_prefix("mpath-")?.to_owned();
        Some((name.to_owned(), Self { wwid, size: sectors.parse::<u64>().ok()?.checked_mul(512)? }))
    }
}

impl Disk {
    fn parse(line: &str, ports: &HashMap<&str, PortId>) -> Option<Self> {
        let ["disk", address, name, number, state, access, map, wwid] =
            line.split(' ').collect::<Vec<_>>()[..]
        else {
            return None;
        };
        let given = |word: &str| (word != "-").then(|| word.to_owned());
        // Linux counts the addressing method of LUNs from 256 as part of their number.
        let lun = LunId(address.rsplit(':').next()?.parse::<u16>().ok()? & 0x3fff);
        Some(Self {
            address: address.to_owned(),
            name: name.to_owned(),
            number: number.to_owned(),
            port: *ports.get(address.split(':').next()?)?,
            lun,
            lun_number: lun,
            wwid: format!("3{}", wwid.strip_prefix("naa.")?),
            map: given(map),
            belief: PathBelief {
                device_state: given(state),
                access_state: given(access),
                ..PathBelief::default()
            },
        })
    }

    /// Linux does not bring such a disk back by itself.
    pub fn is_offline(&self) -> bool {
        self.belief.device_state.as_deref() == Some("offline")
    }

    /// Each word that the logs use for it.
    pub fn names(&self) -> [&String; 3] {
        [&self.address, &self.name, &self.number]
    }

    pub fn hba(&self) -> &str {
        self.address.split(':').next().unwrap_or_default()
    }
}
