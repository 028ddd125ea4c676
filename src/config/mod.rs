//! What an array is made of, and how that is read from TOML.

mod check;
mod file;
mod iscsi;
mod model;
mod presets;
mod source;
mod topology;

use std::path::{Path, PathBuf};

pub use iscsi::{Credentials, IscsiConfig};
pub use model::{
    Backing, CacheMode, Config, InitiatorPorts, LunConfig, MAX_PATHS, TransportKind, check_size,
};
pub use presets::{PRESETS, Preset};
pub use source::Source;
pub use topology::{ControllerId, HostId, LunId, NexusId, Place, PortId, Topology, UnknownName};

use crate::text::FileError;

/// What the command line says about the array.
#[derive(Debug, Clone, Default)]
pub struct ArrayChoice {
    pub preset: Option<Preset>,
    pub config: Option<Source>,
}

impl ArrayChoice {
    pub fn read(preset: Option<Preset>, file: Option<&Path>) -> Result<Self, FileError> {
        Ok(Self { preset, config: file.map(Source::file).transpose()? })
    }

    /// The array, with `images` as further LUNs.
    pub fn config(&self, images: &[PathBuf]) -> Result<Config, FileError> {
        let sources = self.preset.iter().map(Preset::source).chain(self.config.clone());
        Config::from_sources(&sources.collect::<Vec<_>>(), images)
    }
}

impl Config {
    /// Builds an array from `sources`, in which a later top-level key replaces an earlier one,
    /// and from images that take the lowest free LUN numbers. No input gives the default array.
    pub fn from_sources(sources: &[Source], images: &[PathBuf]) -> Result<Self, FileError> {
        check::config(&file::Layers::parse(sources)?, images)
    }
}
