//! `preset`: the built-in configs, to list and to copy.

use super::output;
use crate::config::{PRESETS, Preset};
use crate::control::Error;
use crate::text::summary;

#[derive(Debug, clap::Subcommand)]
pub enum Args {
    /// Name each preset, and say what kind of array it is
    List,
    /// Print a preset's config file
    Show {
        #[arg(value_name = "NAME")]
        preset: Preset,
    },
}

pub fn preset(args: Args) -> Result<(), Error> {
    match args {
        Args::List => PRESETS.iter().try_for_each(|preset| {
            output::print(format_args!("{:14} {}", preset.name, summary(preset.text)))
        }),
        Args::Show { preset } => output::raw(preset.text),
    }
}
