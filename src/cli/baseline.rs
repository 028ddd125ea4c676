//! `--baseline` and `--update-baseline`, as `run` and `merge` take them.

use std::collections::HashMap;
use std::path::PathBuf;

use super::output;
use crate::control::Error;
use crate::report::{Baseline, Entry};

#[derive(Debug, clap::Args)]
pub struct BaselineArgs {
    /// The known failures. One sets no exit status while it fails in the same way
    #[arg(long, value_name = "FILE")]
    baseline: Option<PathBuf>,
    /// Write this run's verdicts into the baseline, which need not exist yet
    #[arg(long, requires = "baseline")]
    update_baseline: bool,
}

impl BaselineArgs {
    pub fn read(&self) -> Result<Option<Baseline>, Error> {
        let Some(path) = &self.baseline else { return Ok(None) };
        if self.update_baseline {
            Baseline::check_writable(path)?;
            if !path.metadata().is_ok_and(|file| file.len() > 0) {
                return Ok(Some(Baseline::default()));
            }
        }
        Ok(Some(Baseline::read(path)?))
    }

    /// Each of `names` is a scenario's name in a baseline, and its name in the run.
    pub fn check_names(&self, names: impl Iterator<Item = (String, String)>) -> Result<(), Error> {
        let mut seen = HashMap::new();
        for (stem, name) in names.filter(|(stem, _)| self.baseline.is_some() && !stem.is_empty()) {
            if let Some(other) = seen.insert(stem.to_lowercase(), name.clone()) {
                return Err(Error::usage(format!(
                    "a baseline knows both {other} and {name} as {stem}; give each scenario once, and each file its own name"
                )));
            }
        }
        Ok(())
    }

    /// Under `--update-baseline`, writes the file, after which no entry is news.
    pub fn update(&self, entries: &mut [Entry]) -> Result<(), Error> {
        let Some(path) = self.baseline.as_ref().filter(|_| self.update_baseline) else {
            return Ok(());
        };
        // It is read again, as another run may have updated it meanwhile.
        let mut baseline = self.read()?.unwrap_or_default();
        baseline.update(entries);
        baseline.write(path)?;
        entries.iter_mut().for_each(|entry| baseline.judge(entry));
        output::note(format_args!("Updated {}", path.display()));
        Ok(())
    }
}
