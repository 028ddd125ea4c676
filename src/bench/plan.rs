//! The load to generate, which is also the command line of `bench`.

use std::path::PathBuf;

use clap::value_parser;

use crate::text::keywords;
use crate::units::{Size, Span};

keywords! {
    pub enum Work {
        /// Read
        Read = "read",
        /// Overwrite the disk with random data
        Write = "write",
        /// Stay connected and send nothing
        Idle = "idle",
    }
}

#[derive(Debug, Clone, clap::Args)]
pub struct Plan {
    /// The back end's socket. With several, each gets the whole load from a thread of its own
    #[arg(long = "socket", value_name = "PATH", required = true, num_args = 1..)]
    pub sockets: Vec<PathBuf>,
    /// What to do
    #[arg(long, ignore_case = true, default_value = "read")]
    pub work: Work,
    /// Bytes in each transfer
    #[arg(long, value_name = "S", default_value = "4K")]
    pub size: Size,
    /// Commands kept open on each socket
    #[arg(long, value_name = "N", default_value_t = 32, value_parser = value_parser!(u16).range(1..=1024))]
    pub depth: u16,
    /// Request queues, over which those commands are spread
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u16).range(1..=254))]
    pub queues: u16,
    /// How long to measure
    #[arg(long = "for", value_name = "D", default_value = "5s")]
    pub duration: Span,
    /// Use only this much from the start of the disk [default: all of it]
    #[arg(long, value_name = "S")]
    pub span: Option<Size>,
    /// Go through the span in order, not at random
    #[arg(long)]
    pub sequential: bool,
    /// Overwrite the span with random data before measuring
    #[arg(long)]
    pub fill: bool,
    /// Spin while nothing has completed, so that the time to wake up is not measured
    #[arg(long)]
    pub poll: bool,
    /// Set the FUA bit, so that each write waits for stable storage
    #[arg(long)]
    pub fua: bool,
    /// The LUN to use
    #[arg(long, value_name = "N", default_value_t = 0, value_parser = value_parser!(u16).range(..16384))]
    pub lun: u16,
    /// The virtio-scsi target that has it
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub target: u8,
}
