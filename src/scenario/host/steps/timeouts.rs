//! Letting a guest's SCSI commands time out. virtio_scsi's `eh_timed_out` restarts every timer;
//! with that pointer cleared in its host template, the mid layer's error handler runs as it does
//! for any other adapter.

use std::collections::HashMap;
use std::io;
use std::time::Duration;

use crate::failure::Failure;
use crate::qemu::{Debugger, Machine};
use crate::scenario::host::shell::{Shell, installed};
use crate::wait::{Cancel, sleep};

const TEMPLATE: &str = "virtscsi_host_template";
const HANDLER: &str = "virtscsi_eh_timed_out";
/// The template's `name`, by which it is known to be the right memory.
const TEMPLATE_NAME: &[u8] = b"Virtio SCSI HBA\0";
/// `struct scsi_host_template` has its name and all its functions in this many bytes.
const TEMPLATE_BYTES: usize = 0x140;
/// Holds the address of the cleared pointer, so that a later run can put it back.
const RECORD: &str = "/run/vhost-alua-timeouts";
/// A CPU that is stopped in user mode may have no mapping of the kernel.
const TRIES: usize = 50;
const RETRY: Duration = Duration::from_millis(100);
const KERNEL_START: u64 = 0xffff_8000_0000_0000;

struct Symbols {
    template: u64,
    handler: u64,
    /// The pointer that has been cleared, if any.
    cleared: Option<u64>,
}

/// `None` undoes the change.
pub fn set(
    shell: &Shell,
    machine: &Machine,
    seconds: Option<u16>,
    cancel: Cancel,
) -> Result<(), Failure> {
    let record = |command: &str| shell.require("record the change", command, cancel);
    if let Some(seconds) = seconds {
        let symbols = symbols(shell, cancel)?;
        let pointer = with_debugger(machine, cancel, |debugger| clear(debugger, &symbols))?;
        record(&format!("echo {pointer:x} - cleared >{RECORD}"))?;
        set_disks(shell, Some(seconds), cancel)?;
    } else if shell.run(&format!("test -e {RECORD}"), cancel)?.succeeded() {
        let symbols = symbols(shell, cancel)?;
        with_debugger(machine, cancel, |debugger| restore(debugger, &symbols))?;
        record(&format!("rm {RECORD}"))?;
        set_disks(shell, None, cancel)?;
    }
    Ok(())
}

/// All that is needed on iSCSI, whose driver lets commands time out.
pub fn set_disks(shell: &Shell, seconds: Option<u16>, cancel: Cancel) -> Result<(), Failure> {
    let value = seconds.map_or("off".to_owned(), |seconds| seconds.to_string());
    shell
        .require("set the disks' timeouts", &installed("disk-timeouts", &[&value]), cancel)
        .map(drop)
}

fn symbols(shell: &Shell, cancel: Cancel) -> Result<Symbols, Failure> {
    let command = format!(
        "uname -m; [ -d /sys/bus/virtio/drivers/virtio_scsi ] && echo 1 - driver; \
         {}; cat {RECORD} 2>/dev/null",
        installed("symbols", &[TEMPLATE, HANDLER])
    );
    let output = shell.run(&command, cancel)?.output();
    let row = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [address, _, name, ..] => Some((name.to_owned(), u64::from_str_radix(address, 16).ok()?)),
        _ => None,
    };
    let found: HashMap<_, _> = output.lines().filter_map(row).collect();
    let architecture = output.lines().next().unwrap_or_default();
    let reason = match [TEMPLATE, HANDLER].map(|name| found.get(name).copied()) {
        _ if architecture != "x86_64" => format!("it is {architecture}, and this works only on x86_64"),
        _ if !found.contains_key("driver") => "it has not loaded the driver virtio_scsi (CONFIG_SCSI_VIRTIO)".to_owned(),
        [Some(template @ KERNEL_START..), Some(handler)] => {
            return Ok(Symbols { template, handler, cleared: found.get("cleared").copied() });
        }
        [Some(_), Some(_)] => {
            "/proc/kallsyms hides the kernel's addresses; set the sysctl kernel.kptr_restrict to 0 or 1, on a kernel with CONFIG_KALLSYMS_ALL".to_owned()
        }
        [template, _] => {
            let name = if template.is_none() { TEMPLATE } else { HANDLER };
            format!("/proc/kallsyms lacks the symbol {name}; the kernel needs CONFIG_KALLSYMS and CONFIG_KALLSYMS_ALL")
        }
    };
    Err(Failure::unfit(format!("commands cannot be made to time out on {}: {reason}", shell.host)))
}

/// Repeats `work` until it finds the kernel mapped.
fn with_debugger<T>(
    machine: &Machine,
    cancel: Cancel,
    work: impl Fn(&mut Debugger) -> io::Result<Option<T>>,
) -> Result<T, Failure> {
    let refusal = |why: &str| {
        Failure::unfit(format!("commands cannot be made to time out on {}: {why}", machine.host))
    };
    for _ in 0..TRIES {
        let mut qmp = machine.monitor()?;
        match qmp.debug(cancel, &work).map_err(|error| refusal(&error.message))? {
            Some(result) => return Ok(result),
            None => sleep(qmp.clock(), RETRY, cancel)?,
        }
    }
    Err(refusal(
        "its kernel's memory cannot be read; boot it with pti=off, or without CONFIG_MITIGATION_PAGE_TABLE_ISOLATION",
    ))
}

/// The address and value of each word of the template, once it is known to be virtio_scsi's.
fn read_template(
    debugger: &mut Debugger,
    symbols: &Symbols,
) -> io::Result<Option<Vec<(u64, u64)>>> {
    let Some(bytes) = debugger.read(symbols.template, TEMPLATE_BYTES)? else { return Ok(None) };
    let values = bytes.as_chunks().0.iter().map(|word| u64::from_le_bytes(*word));
    let words: Vec<_> =
        (0..).map(|index: u64| symbols.template.wrapping_add(8 * index)).zip(values).collect();
    for &(_, pointer) in words.iter().filter(|(_, value)| *value >= KERNEL_START) {
        if debugger.read(pointer, TEMPLATE_NAME.len())?.as_deref() == Some(TEMPLATE_NAME) {
            return Ok(Some(words));
        }
    }
    Err(io::Error::other(format!("the memory at {TEMPLATE} is not virtio_scsi's host template")))
}

/// Gives the address of the pointer.
fn clear(debugger: &mut Debugger, symbols: &Symbols) -> io::Result<Option<u64>> {
    let Some(words) = read_template(debugger, symbols)? else { return Ok(None) };
    let holders: Vec<_> = words.iter().filter(|(_, value)| *value == symbols.handler).collect();
    match (&holders[..], symbols.cleared) {
        ([(address, _)], _) => debugger.write(*address, &[0; 8]).map(|()| Some(*address)),
        ([], Some(address)) if words.contains(&(address, 0)) => Ok(Some(address)),
        _ => Err(io::Error::other(format!(
            "{TEMPLATE} points to {HANDLER} {} times, not once",
            holders.len()
        ))),
    }
}

fn restore(debugger: &mut Debugger, symbols: &Symbols) -> io::Result<Option<()>> {
    let Some(words) = read_template(debugger, symbols)? else { return Ok(None) };
    // A driver that was loaded anew has its handler already.
    if !words.iter().any(|(_, value)| *value == symbols.handler)
        && let Some(address) = symbols.cleared.filter(|&address| words.contains(&(address, 0)))
    {
        debugger.write(address, &symbols.handler.to_le_bytes())?;
    }
    Ok(Some(()))
}
