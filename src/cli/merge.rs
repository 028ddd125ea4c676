//! `merge`: one report and one verdict from those of several runs, such as shards.

use std::path::{Path, PathBuf};

use super::baseline::BaselineArgs;
use super::verdict::{summarize, verdict};
use crate::control::Error;
use crate::report::results::{self, Plan};
use crate::report::{self, Entry, Report};

/// No more missing shards than this are named.
const MAX_MISSING: usize = 1000;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The --report of a `run`
    #[arg(value_name = "FOLDER", required = true)]
    folders: Vec<PathBuf>,
    /// Write the merged report there
    #[arg(long, value_name = "FOLDER")]
    report: PathBuf,
    #[command(flatten)]
    baseline: BaselineArgs,
}

pub fn merge(args: Args) -> Result<(), Error> {
    let real = |path: &Path| path.canonicalize().ok();
    for (at, folder) in args.folders.iter().enumerate() {
        let mut others = args.folders[..at].iter().chain([&args.report]);
        if others.any(|other| real(other).is_some() && real(other) == real(folder)) {
            return Err(Error::usage(format!("{} is given twice", folder.display())));
        }
    }
    report::prepare(&args.report)?;
    let baseline = args.baseline.read()?;
    let read = args.folders.iter().map(|folder| results::read(folder));
    let (plans, mut parts): (Vec<_>, Vec<_>) = read.collect::<Result<_, _>>()?;
    for (plan, entries) in plans.iter().zip(&mut parts) {
        let lacking = plan.names.iter().filter(|name| entries.iter().all(|it| it.name != **name));
        let why = "its run was cut short; finish that with --resume";
        entries.extend(Vec::from_iter(lacking.map(|name| Entry::missing(name, why))));
    }
    let placed = args.folders.iter().zip(&parts).flat_map(|(folder, entries)| {
        entries
            .iter()
            .map(|it| (it.scenario.clone(), format!("{} in {}", it.name, folder.display())))
    });
    args.baseline.check_names(placed)?;

    let missing = missing_shards(&plans);
    let names =
        report::unique_names(parts.iter().flatten().chain(&missing).map(|it| it.name.as_str()));
    let mut report = Report::new(&args.report, Some(Plan::new(names.clone(), None)), false)?;
    let mut entries = Vec::new();
    for (folder, mut part) in args.folders.iter().zip(parts) {
        report.adopt(folder, &mut part, &names[entries.len()..])?;
        entries.append(&mut part);
    }
    entries.extend(missing);
    if let Some(baseline) = baseline {
        entries.iter_mut().for_each(|entry| baseline.judge(entry));
    }
    summarize(&entries);
    let updated = args.baseline.update(&mut entries);
    report.finish(&entries).and(updated).and_then(|()| verdict(&entries, "scenario"))
}

/// A shard whose job was lost must not pass for one that found nothing.
fn missing_shards(plans: &[Plan]) -> Vec<Entry> {
    let mut shards = Vec::from_iter(plans.iter().filter_map(|plan| plan.shard));
    let given = shards.len();
    for at in 0..given {
        let lacking = shards[at].all().filter(|it| !shards.contains(it));
        shards.extend(Vec::from_iter(lacking.take(MAX_MISSING + given - shards.len())));
    }
    let why = "its report is not among those that were merged";
    shards[given..].iter().map(|it| Entry::missing(&format!("shard {it}"), why)).collect()
}
