//! The grammar of `lun`.

use std::path::{Path, PathBuf};

use clap::{Args, Subcommand};
use serde::{Deserialize, Serialize};

use super::options::{Switch, one_or_more};
use super::outline::{Name, Outline, Outlined};
use crate::config::{CacheMode, LunId, NexusId, Topology, UnknownName, check_size};
use crate::scsi::inquiry::Wwid;
use crate::scsi::protection::Protection;
use crate::units::Size;

#[derive(Debug, Clone, PartialEq, Subcommand, Serialize, Deserialize)]
#[serde(tag = "action", rename_all = "kebab-case")]
pub enum LunAction {
    /// Make a new LUN, and map it
    #[command(after_help = "
        # A new disk in memory
        vhost-alua lun add 1 --size 64M
        # An image that controller b owns, and that the host must scan for
        vhost-alua lun add 2 --image disk.raw --owner b --silent
        # One that only host h1 sees, and only through controller a
        vhost-alua lun add 3 --size 64M --host h1 --port a
    ")]
    Add {
        /// The LUN's number
        #[arg(value_name = "N")]
        lun: LunId,
        /// Sparse memory of this size
        #[arg(long, value_name = "S", required_unless_present = "image", conflicts_with = "image")]
        size: Option<Size>,
        /// A raw file or a block device
        #[arg(long, value_name = "FILE")]
        image: Option<PathBuf>,
        /// The controller that owns it [default: the first]
        #[arg(long, value_name = "CTRL")]
        owner: Option<String>,
        /// Its WWID: 36 and 31 more hex digits [default: a new one, or the image's own]
        #[arg(long, value_name = "W")]
        wwid: Option<Wwid>,
        /// Take a WWID that another LUN has
        #[arg(long, requires = "wwid")]
        #[serde(default)]
        allow_duplicate: bool,
        /// What becomes of unflushed writes [default: mirrored]
        #[arg(long, value_name = "MODE", ignore_case = true)]
        write_cache: Option<CacheMode>,
        /// Its type of protection information [default: none]
        #[arg(long, value_name = "TYPE", ignore_case = true)]
        protection: Option<Protection>,
        /// Refuse writes. An image is opened only for reading
        #[arg(long)]
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        read_only: bool,
        #[command(flatten)]
        #[serde(flatten)]
        paths: LunPaths,
        /// Send no event and raise no unit attention
        #[arg(long)]
        #[serde(default)]
        silent: bool,
    },
    /// Delete a LUN. An image is kept; a memory LUN's data is gone
    #[command(after_help = "
        # Take a disk away
        vhost-alua lun remove 1
    ")]
    Remove {
        /// The LUN's number
        #[arg(value_name = "N")]
        lun: LunId,
        /// Send no event and raise no unit attention
        #[arg(long)]
        #[serde(default)]
        silent: bool,
    },
    /// Let hosts see a LUN, or give it another number for them
    #[command(after_help = "
        # Map it again, everywhere
        vhost-alua lun map 0
        # On controller b's ports, it is number 7
        vhost-alua lun map 0 --port b --as 7
    ")]
    Map(Mapping),
    /// Take a LUN from hosts. Its data, identity and reservations stay
    #[command(after_help = "
        # Host h1 loses it on one port, and is not told
        vhost-alua lun unmap 0 --host h1 --port a1 --silent
    ")]
    Unmap(Mapping),
    /// Write-protect a LUN, or lift that
    #[command(after_help = "
        # Writes get DATA PROTECT
        vhost-alua lun protect 0 on
    ")]
    Protect {
        /// The LUN's number
        #[arg(value_name = "N")]
        lun: LunId,
        #[arg(ignore_case = true)]
        state: Switch,
        /// Send no event and raise no unit attention
        #[arg(long)]
        #[serde(default)]
        silent: bool,
    },
    /// Change a LUN's capacity. An image file grows, and is never cut short
    #[command(after_help = "
        # Grow a disk under a running guest
        vhost-alua lun resize 0 2G
    ")]
    Resize {
        /// The LUN's number
        #[arg(value_name = "N")]
        lun: LunId,
        /// Its new capacity, such as 2G
        #[arg(value_name = "S")]
        size: Size,
        /// Send no event and raise no unit attention
        #[arg(long)]
        #[serde(default)]
        silent: bool,
    },
}

/// Some of the nexuses.
#[derive(Debug, Clone, Default, PartialEq, Args, Serialize, Deserialize)]
pub struct LunPaths {
    /// Only for this host; may be repeated [default: every host]
    #[arg(long = "host", value_name = "H")]
    #[serde(rename = "host", with = "one_or_more", default, skip_serializing_if = "Vec::is_empty")]
    pub hosts: Vec<String>,
    /// Only on this port, or this controller's; may be repeated [default: every port]
    #[arg(long = "port", value_name = "NAME")]
    #[serde(rename = "port", with = "one_or_more", default, skip_serializing_if = "Vec::is_empty")]
    pub ports: Vec<String>,
}

impl LunPaths {
    pub fn nexuses(&self, topology: &Topology) -> Result<Vec<NexusId>, UnknownName> {
        topology.nexuses_between(&self.hosts, &self.ports)
    }
}

impl Outlined for LunPaths {
    fn outline<'a>(&self, line: &'a mut Outline) -> &'a mut Outline {
        let Self { hosts, ports } = self;
        hosts.iter().for_each(|host| _ = line.name_option("--host", Name::Host, Some(host)));
        ports.iter().for_each(|port| _ = line.name_option("--port", Name::Ports, Some(port)));
        line
    }
}

#[derive(Debug, Clone, PartialEq, Args, Serialize, Deserialize)]
pub struct Mapping {
    /// The LUN's own number, by which every verb knows it
    #[arg(value_name = "N")]
    pub lun: LunId,
    #[command(flatten)]
    #[serde(flatten)]
    pub paths: LunPaths,
    /// The number that those hosts see [default: its own for `map`, any for `unmap`]
    #[arg(long = "as", value_name = "NUMBER")]
    #[serde(rename = "as")]
    pub number: Option<LunId>,
    /// Send no event and raise no unit attention
    #[arg(long)]
    #[serde(default)]
    pub silent: bool,
}

impl Outlined for Mapping {
    fn outline<'a>(&self, line: &'a mut Outline) -> &'a mut Outline {
        let Self { lun, paths, number, silent } = self;
        line.lun(*lun).add(paths).option("--as", number).flag("--silent", *silent)
    }
}

impl Outlined for LunAction {
    fn outline<'a>(&self, line: &'a mut Outline) -> &'a mut Outline {
        match self {
            Self::Add {
                lun,
                size,
                image,
                owner,
                wwid,
                allow_duplicate,
                write_cache,
                protection,
                read_only,
                paths,
                silent,
            } => line
                .word("add")
                .word(lun)
                .option("--size", size)
                .check(size.map_or(Ok(()), check_capacity))
                .text_option("--image", image.as_deref().map(Path::to_string_lossy).as_deref())
                .check(image.as_deref().map_or(Ok(()), check_utf8))
                .name_option("--owner", Name::Controller, owner.as_deref())
                .option("--wwid", wwid)
                .flag("--allow-duplicate", *allow_duplicate)
                .option("--write-cache", write_cache)
                .option("--protection", protection)
                .flag("--read-only", *read_only)
                .add(paths)
                .flag("--silent", *silent),
            Self::Map(mapping) => line.word("map").add(mapping),
            Self::Unmap(mapping) => line.word("unmap").add(mapping),
            Self::Protect { lun, state, silent } => {
                line.word("protect").lun(*lun).word(state).flag("--silent", *silent)
            }
            Self::Remove { lun, silent } => line.word("remove").lun(*lun).flag("--silent", *silent),
            Self::Resize { lun, size, silent } => line
                .word("resize")
                .lun(*lun)
                .word(size)
                .check(check_capacity(*size))
                .flag("--silent", *silent),
        }
    }
}

/// Checks against the smallest block size. Only the array knows a LUN's own.
fn check_capacity(size: Size) -> Result<(), String> {
    check_size(size.0, 512)
}

fn check_utf8(image: &Path) -> Result<(), String> {
    image.to_str().map(drop).ok_or_else(|| {
        format!("{}: the control protocol cannot carry a path that is not UTF-8", image.display())
    })
}
