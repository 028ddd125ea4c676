//! `bench`: runs a load and prints what it measured.

use super::output;
use crate::bench::{self, Outcome, Plan, Work};
use crate::control::Error;

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    plan: Plan,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn bench(args: Args) -> Result<(), Error> {
    let outcome = bench::run(&args.plan)?;
    match args.json {
        true => output::json(&outcome)?,
        false => output::print(describe(&args.plan, &outcome))?,
    }
    // Failed commands set the exit status, so that a script does not record their figures.
    let failures: Vec<_> =
        outcome.failures.iter().map(|(answer, count)| format!("{count} with {answer}")).collect();
    match failures.is_empty() {
        true => Ok(()),
        false => Err(Error::refused(format!("commands failed: {}", failures.join(", ")))),
    }
}

fn describe(plan: &Plan, outcome: &Outcome) -> String {
    let Outcome { seconds, commands, latency_us: latency, .. } = outcome;
    if plan.work == Work::Idle {
        return format!("stayed connected for {}", plan.duration);
    }
    let per_command = |count: u64| count as f64 / (*commands).max(1) as f64;
    format!(
        "{order} {work}s of {size} at depth {depth}: {commands} in {seconds:.2}s\n\
         rate     {:.0} commands/s, {:.1} MiB/s\n\
         latency  mean {:.1}us, median {:.1}us, 99% {:.1}us, longest {:.1}us\n\
         wake-ups {:.3} kicks and {:.3} sleeps per command",
        outcome.commands_per_second,
        outcome.bytes_per_second / f64::from(1 << 20),
        latency.mean,
        latency.p50,
        latency.p99,
        latency.max,
        per_command(outcome.kicks),
        per_command(outcome.sleeps),
        order = if plan.sequential { "sequential" } else { "random" },
        work = plan.work,
        size = plan.size,
        depth = plan.depth,
    )
}
