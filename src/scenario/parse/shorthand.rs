//! The steps that each stand for one `guest` command, and take its options.

use std::fmt;

use clap::{Args, Subcommand};

use super::words::{flag, option};
use crate::config::LunId;
use crate::control::Key;
use crate::text::shell_word;

const MOUNT_POINT: &str = "/mnt";

#[derive(Debug, Clone, PartialEq, Subcommand)]
pub enum Shorthand {
    /// Persistent reservations, through mpathpersist.
    #[command(subcommand)]
    Pr(Pr),
    #[command(subcommand)]
    Fs(Fs),
    #[command(subcommand)]
    Data(Data),
    #[command(subcommand)]
    Expect(ShortExpect),
}

#[derive(Debug, Clone, PartialEq, Subcommand)]
pub enum Pr {
    Register(Registrant),
    Unregister(Registrant),
    Reserve(Holder),
    Release(Holder),
    Preempt {
        #[command(flatten)]
        holder: Holder,
        #[arg(value_name = "VICTIM")]
        victim: Key,
        #[arg(long)]
        abort: bool,
    },
    Clear(Registrant),
}

#[derive(Debug, Clone, PartialEq, Args)]
pub struct Registrant {
    #[arg(value_name = "KEY")]
    key: Key,
    #[arg(long, value_name = "N")]
    lun: Option<LunId>,
}

#[derive(Debug, Clone, PartialEq, Args)]
pub struct Holder {
    #[command(flatten)]
    registrant: Registrant,
    /// By default 5: write exclusive, registrants only.
    #[arg(long = "type", value_name = "N", value_parser = ["1", "3", "5", "6", "7", "8"])]
    kind: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Subcommand)]
pub enum Fs {
    Create {
        #[arg(long, value_name = "N")]
        lun: Option<LunId>,
        /// The data of an image LUN may be destroyed.
        #[arg(long)]
        overwrite: bool,
    },
    Mount {
        #[arg(long, value_name = "N")]
        lun: Option<LunId>,
        #[arg(long, value_name = "OPTION,…")]
        options: Option<String>,
    },
    Unmount,
}

#[derive(Debug, Clone, PartialEq, Subcommand)]
pub enum Data {
    Write {
        #[command(flatten)]
        block: Block,
        /// A flush follows.
        #[arg(long)]
        flush: bool,
        /// The write must fail.
        #[arg(long)]
        refused: bool,
        #[arg(long)]
        overwrite: bool,
    },
}

#[derive(Debug, Clone, PartialEq, Subcommand)]
pub enum ShortExpect {
    Data(Block),
    /// The root file system is on a multipath device, and not on one of its paths.
    RootOnMap,
}

/// A word, and the 4 KiB that begin with it.
#[derive(Debug, Clone, PartialEq, Args)]
pub struct Block {
    #[arg(value_name = "WORD", value_parser = word)]
    word: String,
    #[arg(long, value_name = "N")]
    lun: Option<LunId>,
    /// Through the disk on this port, and not the map.
    #[arg(long, value_name = "PORT")]
    on: Option<String>,
    #[arg(long, value_name = "N")]
    block: Option<u32>,
}

fn word(text: &str) -> Result<String, String> {
    match (1..=64).contains(&text.len()) && text.bytes().all(|it| it.is_ascii_alphanumeric()) {
        true => Ok(text.to_owned()),
        false => Err("give up to 64 letters and digits".to_owned()),
    }
}

impl Shorthand {
    pub fn command(&self) -> String {
        match self {
            Self::Pr(action) => action.command(),
            Self::Fs(Fs::Create { lun, .. }) => {
                // Inode tables that ext4 zeroes in the background end in a flush, even under nobarrier.
                format!("mkfs.ext4 -q -F -E lazy_itable_init=0 {}", map(*lun))
            }
            Self::Fs(Fs::Mount { lun, options }) => {
                let options = option("-o", &options.as_deref().map(shell_word));
                format!("mkdir -p {MOUNT_POINT} && mount{options} {} {MOUNT_POINT}", map(*lun))
            }
            Self::Fs(Fs::Unmount) => format!("umount {MOUNT_POINT}"),
            Self::Data(Data::Write { block, flush, refused, .. }) => format!(
                "{} && {}echo {} | dd of=$disk bs=4k seek={} conv=sync,nocreat{} oflag=direct status=none",
                block.set_disk(),
                if *refused { "! " } else { "" },
                block.word,
                block.block.unwrap_or(0),
                if *flush { ",fsync" } else { "" },
            ),
            Self::Expect(ShortExpect::Data(block)) => format!(
                "{} && dd if=$disk bs=4k skip={} count=1 iflag=direct status=none | head -n 1 | tr -d '\\0' | \
                 {{ read -r found; echo \"the block has: $found\"; [ \"$found\" = {} ]; }}",
                block.set_disk(),
                block.block.unwrap_or(0),
                block.word,
            ),
            Self::Expect(ShortExpect::RootOnMap) => {
                "grep mpath- /sys/dev/block/$(mountpoint --fs-devno /)/dm/uuid".to_owned()
            }
        }
    }

    /// The LUN that it is for.
    pub fn lun(&self) -> Option<LunId> {
        let named = match self {
            Self::Pr(action) => action.parts().1.lun,
            Self::Fs(Fs::Create { lun, .. } | Fs::Mount { lun, .. }) => *lun,
            Self::Data(Data::Write { block, .. }) | Self::Expect(ShortExpect::Data(block)) => {
                block.lun
            }
            Self::Fs(Fs::Unmount) | Self::Expect(ShortExpect::RootOnMap) => return None,
        };
        Some(named.unwrap_or(LunId(0)))
    }

    /// The port that it names.
    pub fn port(&self) -> Option<&str> {
        match self {
            Self::Data(Data::Write { block, .. }) | Self::Expect(ShortExpect::Data(block)) => {
                block.on.as_deref()
            }
            _ => None,
        }
    }

    /// Its `--overwrite`, if it destroys data.
    pub fn overwrite_mut(&mut self) -> Option<&mut bool> {
        match self {
            Self::Fs(Fs::Create { overwrite, .. }) | Self::Data(Data::Write { overwrite, .. }) => {
                Some(overwrite)
            }
            _ => None,
        }
    }
}

fn map(lun: Option<LunId>) -> String {
    format!("/dev/alua/lun{}", lun.unwrap_or(LunId(0)))
}

impl Block {
    /// Fails if there is no such disk, so that its lack is not taken for a refusal.
    fn set_disk(&self) -> String {
        let which = self.on.as_deref().map_or("--map".into(), shell_word);
        format!("disk=$(alua-dev {which} {})", self.lun.unwrap_or(LunId(0)))
    }
}

impl Pr {
    /// The step's second word, its key, and its `--type` if it takes one.
    fn parts(&self) -> (&'static str, &Registrant, Option<&Option<String>>) {
        match self {
            Self::Register(who) => ("register", who, None),
            Self::Unregister(who) => ("unregister", who, None),
            Self::Clear(who) => ("clear", who, None),
            Self::Reserve(it) => ("reserve", &it.registrant, Some(&it.kind)),
            Self::Release(it) => ("release", &it.registrant, Some(&it.kind)),
            Self::Preempt { holder: it, .. } => ("preempt", &it.registrant, Some(&it.kind)),
        }
    }

    fn command(&self) -> String {
        let (word, Registrant { key, lun }, kind) = self.parts();
        let action = match self {
            Self::Register(_) => format!("register --param-sark={key}"),
            Self::Unregister(_) => format!("register --param-rk={key}"),
            Self::Preempt { victim, abort, .. } => {
                let abort = if *abort { "-abort" } else { "" };
                format!("preempt{abort} --param-rk={key} --param-sark={victim}")
            }
            Self::Reserve(_) | Self::Release(_) | Self::Clear(_) => {
                format!("{word} --param-rk={key}")
            }
        };
        let kind = kind.map(|kind| format!(" --prout-type={}", kind.as_deref().unwrap_or("5")));
        let (kind, lun) = (kind.unwrap_or_default(), lun.unwrap_or(LunId(0)));
        format!("mpathpersist --out --{action}{kind} $(alua-dev --map {lun})")
    }
}

impl fmt::Display for Shorthand {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Pr(action) => {
                let (word, Registrant { key, lun }, kind) = action.parts();
                write!(f, "pr {word} {key}")?;
                if let Pr::Preempt { victim, abort, .. } = action {
                    write!(f, " {victim}{}", flag("--abort", *abort))?;
                }
                write!(f, "{}{}", option("--type", kind.unwrap_or(&None)), option("--lun", lun))
            }
            Self::Fs(Fs::Create { lun, overwrite }) => {
                write!(f, "fs create{}{}", option("--lun", lun), flag("--overwrite", *overwrite))
            }
            Self::Fs(Fs::Mount { lun, options }) => {
                let options = options.as_ref().map(|it| format!(" --options={}", shell_word(it)));
                write!(f, "fs mount{}{}", option("--lun", lun), options.unwrap_or_default())
            }
            Self::Fs(Fs::Unmount) => f.write_str("fs unmount"),
            Self::Data(Data::Write { block, flush, refused, overwrite }) => write!(
                f,
                "data write {block}{}{}{}",
                flag("--flush", *flush),
                flag("--refused", *refused),
                flag("--overwrite", *overwrite)
            ),
            Self::Expect(ShortExpect::Data(block)) => write!(f, "expect data {block}"),
            Self::Expect(ShortExpect::RootOnMap) => f.write_str("expect root-on-map"),
        }
    }
}

impl fmt::Display for Block {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { word, lun, on, block } = self;
        let on = option("--on", &on.as_deref().map(shell_word));
        write!(f, "{word}{}{on}{}", option("--lun", lun), option("--block", block))
    }
}
