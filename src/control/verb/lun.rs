//! The grammar of `lun`.

use std::path::{Path, PathBuf};

use clap::Subcommand;
use serde::{Deserialize, Serialize};

use super::outline::{Name, Outline, Outlined};
use crate::config::{CacheMode, LunId, check_size};
use crate::scsi::inquiry::Wwid;
use crate::scsi::protection::Protection;
use crate::units::Size;

#[derive(Debug, Clone, PartialEq, Subcommand, Serialize, Deserialize)]
#[serde(tag = "action", rename_all = "kebab-case")]
pub enum LunAction {
    /// Map a new LUN
    #[command(after_help = "
        # A new disk in memory
        vhost-alua lun add 1 --size 64M
        # An image that controller b owns, and that the host must scan for
        vhost-alua lun add 2 --image disk.raw --owner b --silent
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
        /// Send no event and raise no unit attention
        #[arg(long)]
        #[serde(default)]
        silent: bool,
    },
    /// Unmap a LUN. An image is kept; a memory LUN's data is gone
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
                .flag("--silent", *silent),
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
