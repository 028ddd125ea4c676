//! A load generator for any vhost-user SCSI back end. It behaves as a guest's driver does: it
//! kicks when the back end asks for kicks, and sleeps on the call descriptor.

mod disk;
mod frontend;
mod load;
mod plan;

use std::collections::BTreeMap;
use std::io;
use std::path::Path;
use std::thread;

use serde::Serialize;

use crate::control::Error;
use crate::units::Size;
use disk::Disk;
use load::{Load, Totals};
pub use plan::{Plan, Work};

/// The version of the JSON result.
const VERSION: u32 = 1;
const SMALLEST_TRANSFER: Size = Size(512);
const LARGEST_TRANSFER: Size = Size(16 << 20);
const MAX_BUFFER_BYTES: Size = Size(1 << 30);

/// The result, summed over the sockets.
#[derive(Debug, Serialize)]
pub struct Outcome {
    pub version: u32,
    pub work: Work,
    pub size: u64,
    pub depth: u16,
    pub seconds: f64,
    /// Commands that succeeded.
    pub commands: u64,
    pub commands_per_second: f64,
    pub bytes_per_second: f64,
    pub latency_us: Latency,
    pub attentions: u64,
    pub kicks: u64,
    pub sleeps: u64,
    /// How often each answer other than GOOD came.
    pub failures: BTreeMap<String, u64>,
}

#[derive(Debug, Serialize)]
pub struct Latency {
    pub mean: f64,
    pub p50: f64,
    pub p99: f64,
    pub max: f64,
}

pub fn run(plan: &Plan) -> Result<Outcome, Error> {
    if !(SMALLEST_TRANSFER..=LARGEST_TRANSFER).contains(&plan.size) {
        return Err(Error::usage(format!(
            "--size {} is not between {SMALLEST_TRANSFER} and {LARGEST_TRANSFER}",
            plan.size
        )));
    }
    if plan.size.0 * u64::from(plan.depth) > MAX_BUFFER_BYTES.0 {
        return Err(Error::usage(format!(
            "--size times --depth is over {MAX_BUFFER_BYTES}; lower one"
        )));
    }
    // Every socket is opened and checked before the first byte is written to any.
    let opened = plan.sockets.iter().zip(0..).map(|(socket, seed)| open(socket, plan, seed));
    let mut loads = opened.collect::<Result<Vec<_>, _>>()?;
    for (load, socket) in loads.iter_mut().zip(&plan.sockets).filter(|_| plan.fill) {
        load.fill().map_err(|error| failed_at(socket, error))?;
    }

    let mut total = Totals::new();
    thread::scope(|scope| {
        let threads: Vec<_> = loads.iter_mut().map(|load| scope.spawn(|| load.measure())).collect();
        threads.into_iter().zip(&plan.sockets).try_for_each(|(thread, socket)| {
            let totals = thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
            totals.map(|totals| total.merge(totals)).map_err(|error| failed_at(socket, error))
        })
    })?;
    Ok(outcome(plan, total))
}

fn open<'a>(socket: &Path, plan: &'a Plan, seed: u128) -> Result<Load<'a>, Error> {
    let disk = Disk::open(socket, plan).map_err(|error| failed_at(socket, error))?;
    let (size, block_size) = (plan.size, u64::from(disk.block_size));
    let capacity = Size(disk.blocks.saturating_mul(block_size));
    let span = plan.span.unwrap_or(capacity);
    let mistake = if !size.0.is_multiple_of(block_size) {
        format!("--size {size} is not a whole number of the disk's {block_size}-byte blocks")
    } else if span > capacity {
        format!("--span {span} is more than the disk's {capacity}")
    } else if span < size {
        format!("--size {size} is more than the span of {span}")
    } else {
        return Ok(Load::new(disk, plan, span.0 / size.0, seed));
    };
    Err(Error::usage(format!("{}: {mistake}", socket.display())))
}

fn failed_at(socket: &Path, error: io::Error) -> Error {
    Error::refused(format!("{}: {error}", socket.display()))
}

fn outcome(plan: &Plan, totals: Totals) -> Outcome {
    let (seconds, latencies) = (totals.elapsed.as_secs_f64(), &totals.latencies);
    let rate = if latencies.is_empty() { 0.0 } else { latencies.len() as f64 / seconds };
    let quantile = |share| latencies.value_at_quantile(share) as f64 / 1000.0;
    Outcome {
        version: VERSION,
        work: plan.work,
        size: plan.size.0,
        depth: plan.depth,
        seconds,
        commands: latencies.len(),
        commands_per_second: rate.round(),
        bytes_per_second: (rate * plan.size.0 as f64).round(),
        latency_us: Latency {
            mean: latencies.mean().round() / 1000.0,
            p50: quantile(0.5),
            p99: quantile(0.99),
            max: quantile(1.0),
        },
        attentions: totals.attentions,
        kicks: totals.kicks,
        sleeps: totals.sleeps,
        failures: totals.failures,
    }
}
