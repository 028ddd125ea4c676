//! A user's QEMU command: what it says about the machine, and the arguments that join it to an
//! array and to the runner.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;

use super::wiring::{AGENT_PORT, Options, Wiring, control_args, ram_size};
use crate::control::{Error, Status};
use crate::units::Size;
use crate::virtio::REQUEST_QUEUES;

/// For a command with no `-m`. QEMU's own 128 MiB boots few guests.
const DEFAULT_MEMORY: Size = Size(1 << 30);
/// 4 ns for an instruction is about the emulator's real speed, so a busy guest is alike on both clocks.
const SIMULATED_TIME: [&str; 4] = ["-icount", "shift=2,sleep=off", "-rtc", "clock=vm"];

#[derive(Debug, Clone)]
pub struct QemuCommand {
    words: Vec<OsString>,
    options: Options,
    has_hbas: bool,
}

impl QemuCommand {
    /// `q35` is for a wrapper script whose words do not show the machine type.
    pub fn new(words: &[OsString], q35: bool) -> Result<Self, Error> {
        let mut command =
            Self { words: words.to_vec(), options: Options::default(), has_hbas: true };
        if words.iter().any(|word| is_option(word, "daemonize")) {
            return Err(Error::usage(
                "leave -daemonize out of the QEMU command, so that its end can be seen",
            ));
        }
        let machine = command.setting(&["machine", "M"], "type").unwrap_or_default();
        command.options.q35 = q35 || machine.contains("q35") || machine.starts_with("virt");
        command.share_memory()?;
        command.drop_agent_port();
        command.emulate_on_one_thread();
        // QEMU asks for a queue for each vCPU.
        if command.cpus() > REQUEST_QUEUES as u64 {
            let limit = format!("vhost-user-scsi-pci.num_queues={REQUEST_QUEUES}");
            command.words.extend(["-global".into(), limit.into()]);
        }
        Ok(command)
    }

    /// Has the HBAs carry protection information, even if no LUN has any yet.
    pub fn add_t10_pi(&mut self) {
        self.options.t10_pi = true;
    }

    /// For a guest that reaches the array over a network.
    pub fn leave_out_hbas(&mut self) {
        self.has_hbas = false;
    }

    /// Has the guest's time be a count of its instructions, which skips ahead while it is idle.
    pub fn simulate_time(&mut self) -> Result<(), Error> {
        let accelerators = self.values(&["accel"]).chain(self.property(&["machine", "M"], "accel"));
        let accelerators = Vec::from_iter(accelerators).join(" ");
        let has = |name| self.words.iter().any(|word| is_option(word, name));
        let obstacle = if has("enable-kvm") || accelerators.contains("kvm") {
            "needs QEMU's emulator, as KVM's guests run on this machine's clock; give QEMU -accel tcg alone"
        } else if accelerators.contains("thread=multi") {
            "needs all of a guest's CPUs on one thread; leave out thread=multi"
        } else if has("icount") {
            "gives QEMU its own -icount; leave yours out"
        } else {
            self.words.extend(SIMULATED_TIME.map(Into::into));
            return Ok(());
        };
        Err(Error::usage(format!("--clock simulated {obstacle}")))
    }

    /// The values of every use of an option.
    fn values<'a>(&'a self, names: &'a [&str]) -> impl Iterator<Item = String> + 'a {
        let pairs = self.words.windows(2).skip(1);
        pairs
            .filter(|pair| names.iter().any(|name| is_option(&pair[0], name)))
            .map(|pair| pair[1].to_string_lossy().into_owned())
    }

    /// The last value of an option's main key, whose name may be left out.
    fn setting(&self, names: &[&str], key: &str) -> Option<String> {
        let main = |list: String| {
            let first =
                list.split(',').next().filter(|first| !first.is_empty() && !first.contains('='));
            property(&list, key).or(first).map(str::to_owned)
        };
        self.values(names).filter_map(main).last()
    }

    fn property(&self, names: &[&str], key: &str) -> Option<String> {
        self.values(names).filter_map(|list| property(&list, key).map(str::to_owned)).last()
    }

    fn share_memory(&mut self) -> Result<(), Error> {
        let machine = ["machine", "M"];
        let own: Vec<_> = (self.values(&["numa"]))
            .filter_map(|list| property(&list, "memdev").map(str::to_owned))
            .chain(self.property(&machine, "memory-backend"))
            .collect();
        for object in self.values(&["object"]) {
            let default = if object.contains("memory-backend-memfd") { "on" } else { "off" };
            let shared = matches!(
                property(&object, "share").unwrap_or(default),
                "on" | "yes" | "true" | "y"
            );
            let is_ram = own.iter().any(|id| property(&object, "id") == Some(id));
            if is_ram && (!shared || object.contains("memory-backend-ram")) {
                return Err(Error::usage(format!(
                    "the array cannot map the guest's RAM, `-object {object}`; use memory-backend-memfd with share=on, or give only -m"
                )));
            }
        }
        if !own.is_empty() {
            return Ok(());
        }
        let given = self.setting(&["m"], "size").or_else(|| self.property(&machine, "memory.size"));
        self.options.memory = Some(match given {
            Some(text) => memory_size(&text)?,
            None => {
                self.words.extend(["-m".into(), DEFAULT_MEMORY.to_string().into()]);
                DEFAULT_MEMORY
            }
        });
        Ok(())
    }

    /// A guest has one agent port, and the runner needs it.
    fn drop_agent_port(&mut self) {
        let is_port = |pair: &[OsString]| {
            is_option(&pair[0], "device") && pair[1].to_string_lossy().contains(AGENT_PORT)
        };
        if let Some(at) = self.words.windows(2).position(is_port) {
            log::warn!("the command's own {AGENT_PORT} port is replaced by the runner's");
            self.words.drain(at..at + 2);
        }
    }

    /// With a thread for each emulated CPU, QEMU can crash when one CPU changes the memory map.
    /// A wrapper script that names no accelerator may choose KVM itself, and is left alone.
    fn emulate_on_one_thread(&mut self) {
        if self.cpus() == 1 {
            return;
        }
        let mut has_accelerator = self.property(&["machine", "M"], "accel").is_some()
            || self.words.iter().any(|word| is_option(word, "enable-kvm"));
        for at in 1..self.words.len() {
            if is_option(&self.words[at - 1], "accel") {
                has_accelerator = true;
                let value = self.words[at].to_string_lossy();
                if value.contains("tcg") && !value.contains("thread=") {
                    self.words[at].push(",thread=single");
                }
            }
        }
        let program = Path::new(&self.words[0]).file_name().unwrap_or_default();
        if !has_accelerator && program.as_bytes().starts_with(b"qemu-system-") {
            self.words.extend(["-accel".into(), "tcg,thread=single".into()]);
        }
    }

    fn cpus(&self) -> u64 {
        let number = |text: Option<String>| text?.parse::<u64>().ok();
        number(self.setting(&["smp"], "cpus")).unwrap_or_else(|| {
            let levels = ["sockets", "dies", "clusters", "cores", "threads"];
            let counts = levels.iter().filter_map(|key| number(self.property(&["smp"], key)));
            counts.fold(1, u64::saturating_mul)
        })
    }

    /// The words, and the size and time of every file that they name.
    pub fn inputs(&self) -> String {
        let parts = self.words.iter().flat_map(|word| {
            [word.as_bytes()].into_iter().chain(word.as_bytes().split(|byte| b",=".contains(byte)))
        });
        let files = parts.filter_map(|part| {
            let file =
                Path::new(OsStr::from_bytes(part)).metadata().ok().filter(|it| it.is_file())?;
            Some((file.len(), file.modified().ok()))
        });
        format!("{self:?} {:?}", files.collect::<Vec<_>>())
    }

    /// The whole command for the guest of that name, on the nexuses of `host`.
    pub fn for_guest(
        &self,
        name: &str,
        status: &Status,
        host: &str,
        qmp: &Path,
        agent: &Path,
    ) -> Result<Vec<OsString>, Error> {
        let mut words: Vec<_> = self.words.iter().map(|word| name_host(word, name)).collect();
        let mut wiring = Wiring::new(status, Some(host), self.options)?;
        wiring.hbas.retain(|_| self.has_hbas);
        words.extend(wiring.args().into_iter().chain(control_args(qmp, agent)).map(Into::into));
        Ok(words)
    }
}

/// QEMU takes each option with one dash or two.
fn is_option(word: &OsStr, name: &str) -> bool {
    let bare = word.to_str().and_then(|word| word.strip_prefix("--").or(word.strip_prefix('-')));
    bare == Some(name)
}

fn property<'a>(list: &'a str, key: &str) -> Option<&'a str> {
    list.rsplit(',').find_map(|pair| pair.strip_prefix(key)?.strip_prefix('='))
}

/// The size that `-m` gives: megabytes unless it has a suffix, rounded up to 8 KiB.
fn memory_size(text: &str) -> Result<Size, Error> {
    ram_size(text)
        .ok()
        .and_then(|size| size.0.checked_next_multiple_of(8192))
        .filter(|&bytes| bytes > 0)
        .map(Size)
        .ok_or_else(|| {
            Error::usage(format!(
                "the QEMU command's `-m {text}` is not a size; write it like 512M"
            ))
        })
}

/// Replaces `{host}` in a word that need not be UTF-8.
fn name_host(word: &OsStr, host: &str) -> OsString {
    let mut named = Vec::new();
    for chunk in word.as_bytes().utf8_chunks() {
        named.extend(chunk.valid().replace("{host}", host).bytes());
        named.extend(chunk.invalid());
    }
    OsString::from_vec(named)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn command(words: &str) -> Result<QemuCommand, Error> {
        QemuCommand::new(
            &format!("qemu {words}").split(' ').map(Into::into).collect::<Vec<_>>(),
            false,
        )
    }

    #[test]
    fn shared_ram_has_the_size_of_any_form_of_m() {
        for (words, mebibytes) in [
            ("-m 512", 512),
            ("--m 1.5G", 1536),
            ("-m 1g -m 256m", 256),
            ("-m 2G,slots=2,maxmem=4G", 2048),
            ("-m slots=2,size=768,maxmem=4G", 768),
            ("-m 640 -m slots=1,maxmem=1G", 640),
            ("-machine q35,memory.size=2G", 2048),
            ("-smp 2", 1024),
        ] {
            assert_eq!(
                command(words).unwrap().options.memory,
                Some(Size(mebibytes << 20)),
                "{words}"
            );
        }
        assert!(command("-m lots").unwrap_err().message.contains("`-m lots` is not a size"));
    }

    #[test]
    fn a_commands_own_ram_is_kept_if_it_is_shared() {
        let with = |object| command(&format!("-object {object},id=m,size=1G -numa node,memdev=m"));
        assert_eq!(with("memory-backend-memfd").unwrap().options.memory, None);
        assert_eq!(with("memory-backend-file,share=on").unwrap().options.memory, None);
        for unshared in
            ["memory-backend-file", "memory-backend-ram", "memory-backend-memfd,share=off"]
        {
            assert!(with(unshared).unwrap_err().message.contains("share=on"));
        }
    }

    #[test]
    fn root_ports_are_for_machines_without_hot_plug_on_their_root_bus() {
        for (words, q35) in [
            ("-M q35", true),
            ("-machine accel=tcg,type=pc-q35-7.2 -machine usb=off", true),
            ("-machine pc -name q35", false),
        ] {
            assert_eq!(command(words).unwrap().options.q35, q35, "{words}");
        }
    }

    #[test]
    fn several_emulated_cpus_share_one_thread_unless_the_command_says_otherwise() {
        for (words, is_added) in [
            ("/bin/qemu-system-x86_64 -smp 2", true),
            ("wrapper -smp 2 -accel kvm -accel tcg", true),
            ("wrapper -smp 2", false),
            ("qemu-system-x86_64", false),
            ("qemu-system-x86_64 -smp 2 -enable-kvm", false),
            ("qemu-system-x86_64 -smp 2 -M q35,accel=kvm", false),
            ("qemu-system-x86_64 -smp 2 -accel tcg,thread=multi", false),
        ] {
            let command =
                QemuCommand::new(&Vec::from_iter(words.split(' ').map(Into::into)), false).unwrap();
            let has_it =
                command.words.iter().any(|word| word.to_string_lossy().contains("thread=single"));
            assert_eq!(has_it, is_added, "{words}");
        }
    }

    #[test]
    fn time_is_simulated_only_by_an_emulator_with_one_thread() {
        for (words, advice) in [
            ("-enable-kvm", "-accel tcg"),
            ("-accel kvm -accel tcg", "-accel tcg"),
            ("-M q35,accel=kvm:tcg", "-accel tcg"),
            ("-accel tcg,thread=multi", "leave out thread=multi"),
            ("--icount auto", "leave yours out"),
        ] {
            let refusal = command(words).unwrap().simulate_time().unwrap_err();
            assert!(refusal.message.contains(advice), "{words}: {refusal}");
        }
        command("-accel tcg -smp 2 -name kvm").unwrap().simulate_time().unwrap();
    }

    #[test]
    fn more_cpus_than_the_array_has_queues_share_them() {
        let limited = |words| command(words).unwrap().words.contains(&"-global".into());
        assert!(
            limited("-smp 255") && limited("-smp sockets=2,cores=128") && !limited("-smp cpus=254")
        );
    }
}
