//! The settings of each map, from what `scripts/settings` prints. multipathd gives its sections and not
//! what it has chosen from them, so that choice is made again here, by the rules of its propsel.c.
//! `multipath -d -v3` would tell, but it sends commands to the array, and errs where a path is down.

use std::collections::HashMap;

use indexmap::{IndexMap, IndexSet};
use regex::Regex;

use super::files::{DEFAULTS_FILE, GIVEN_FILE, SETTINGS_FILE, TIMEOUT_FILE, VARIED_FILE};
use super::syntax::{self, Block, Section};
use crate::record::{MapSettings, Origin, SettingInForce};
use crate::scenario::host::watch::snapshot::Disk;

const MAIN_FILE: &str = "/etc/multipath.conf";
/// Those that decide what a failure does. Any other is shown if a file sets it.
const ALWAYS_SHOWN: [&str; 11] = [
    "no_path_retry",
    "failback",
    "polling_interval",
    "max_polling_interval",
    "checker_timeout",
    "fast_io_fail_tmo",
    "path_checker",
    "prio",
    "path_grouping_policy",
    "path_selector",
    "hardware_handler",
];
/// These say whom a section is for.
const SELECTORS: [&str; 6] = ["vendor", "product", "revision", "wwid", "type", "vhost_alua_probe"];
const MARGINAL: [&str; 4] = [
    "marginal_path_double_failed_time",
    "marginal_path_err_sample_time",
    "marginal_path_err_rate_threshold",
    "marginal_path_err_recheck_gap_time",
];

/// All that the script has printed.
#[derive(Debug, Default)]
pub struct Answer<'a> {
    /// The name of `--multipath-conf`.
    given: Option<&'a str>,
    /// In the order in which multipath-tools reads them.
    files: Vec<(&'a str, Vec<Block>)>,
    /// multipathd's own, with its defaults and its hardware table.
    daemon: Vec<Block>,
    /// By disk.
    paths: HashMap<&'a str, Path<'a>>,
    /// By the map's name.
    tables: HashMap<&'a str, &'a str>,
}

#[derive(Debug, Default)]
struct Path<'a> {
    checker: &'a str,
    protocol: &'a str,
    map: &'a str,
    /// By their names in sysfs.
    attributes: HashMap<&'a str, &'a str>,
}

/// One map, as the sections see it.
struct Subject<'a> {
    answer: &'a Answer<'a>,
    disk: &'a Disk,
    path: &'a Path<'a>,
    table: &'a str,
    /// The sections that are for it, the strongest first.
    daemon: Vec<&'a Block>,
    files: Vec<(&'a str, &'a Block)>,
}

impl<'a> Answer<'a> {
    pub fn parse(text: &'a str, given: Option<&'a str>) -> Self {
        let mut answer = Self { given, ..Self::default() };
        let (mut files, mut daemon) = (IndexMap::<_, String>::new(), String::new());
        let mut part = "";
        for line in text.lines() {
            if let Some(name) = line.strip_prefix("== ") {
                part = name;
            } else if part == "daemon" {
                daemon.extend([line, "\n"]);
            } else if let ("files", Some(at)) = (part, line.find(".conf:")) {
                let (name, rest) = line.split_at(at + ".conf".len());
                files.entry(name).or_default().extend([&rest[1..], "\n"]);
            } else if let ("tables", Some((name, table))) = (part, line.split_once(": ")) {
                answer.tables.insert(name, table);
            } else if let ("paths", [disk, checker, protocol, map]) =
                (part, &Vec::from_iter(line.splitn(4, ' '))[..])
            {
                let path = answer.paths.entry(disk).or_default();
                (path.checker, path.protocol, path.map) = (checker, protocol, map.trim());
            } else if let ("disks", Some((file, value))) = (part, line.split_once(':'))
                && let [_, _, _, disk, _, name] = Vec::from_iter(file.split('/'))[..]
            {
                answer.paths.entry(disk).or_default().attributes.insert(name, value.trim());
            }
        }
        answer.files = files.iter().map(|(name, text)| (*name, syntax::blocks(text))).collect();
        answer.daemon = syntax::blocks(&daemon);
        answer
    }

    /// For each LUN that has a map. Empty if multipathd has not answered.
    pub fn maps(&self, disks: &[Disk]) -> Vec<MapSettings> {
        let mut maps = Vec::from_iter(self.subjects(disks).map(|it| it.settings()));
        maps.sort_by_key(|map| map.lun);
        maps
    }

    /// Whether multipathd has let go of a map that one of the `earlier` disks was in, as it does when the
    /// kernel refuses the new table. It would not list a disk that is blacklisted.
    pub fn has_lost_map(&self, earlier: &[Disk]) -> bool {
        let kept = Vec::from_iter(self.subjects(earlier).map(|it| it.disk.lun));
        let is_listed =
            |disk: &Disk| self.paths.get(&*disk.name).is_some_and(|it| !it.map.is_empty());
        let is_lost =
            |disk: &Disk| disk.map.is_some() && is_listed(disk) && !kept.contains(&disk.lun);
        !self.daemon.is_empty() && earlier.iter().any(is_lost)
    }

    /// The vendor and product of a mapped disk that no `device` section of `--multipath-conf` is for.
    pub fn unmatched(&self, disks: &[Disk]) -> Option<[&'a str; 2]> {
        let is_own = |(file, block): &(&str, &Block)| {
            block.section == Section::Device && self.is_given(file)
        };
        let disk = self.subjects(disks).find(|it| !it.files.iter().any(is_own))?.disk;
        let attributes = &self.paths[disk.name.as_str()].attributes;
        Some(["vendor", "model"].map(|name| attributes.get(name).copied().unwrap_or_default()))
    }

    fn subjects<'b>(&'b self, disks: &'b [Disk]) -> impl Iterator<Item = Subject<'b>> {
        let mut done = IndexSet::new();
        disks.iter().filter(|_| !self.daemon.is_empty()).filter_map(move |disk| {
            let path = self.paths.get(disk.name.as_str())?;
            let table = self.tables.get(path.map).filter(|_| done.insert(path.map))?;
            let is_for = |block: &&Block| is_for(block, disk, path);
            let mut daemon = Vec::from_iter(self.daemon.iter().filter(is_for));
            let mut files = Vec::from_iter(self.files.iter().flat_map(|(name, blocks)| {
                blocks.iter().filter(is_for).map(|block| (*name, block))
            }));
            daemon.sort_by_key(|block| block.section);
            daemon.reverse();
            files.sort_by_key(|(_, block)| block.section);
            files.reverse();
            Some(Subject { answer: self, disk, path, table, daemon, files })
        })
    }

    fn is_given(&self, file: &str) -> bool {
        self.given.is_some() && (file == MAIN_FILE || stem(file) == GIVEN_FILE)
    }

    fn origin(&self, file: &str, line: usize, section: Section) -> Origin {
        let (is_given, section) = (self.is_given(file), section.name());
        match stem(file) {
            DEFAULTS_FILE => Origin::Unconfigured,
            TIMEOUT_FILE => Origin::Step("timeouts"),
            SETTINGS_FILE => Origin::Step("multipath-conf"),
            VARIED_FILE => Origin::Varied,
            _ => {
                let name = self.given.filter(|_| is_given).unwrap_or(file).to_owned();
                Origin::File { name, line, section, is_given }
            }
        }
    }
}

fn stem(file: &str) -> &str {
    file.trim_start_matches("/etc/multipath/conf.d/").trim_end_matches(".conf")
}

fn is_for(block: &Block, disk: &Disk, path: &Path) -> bool {
    let matches = |(key, attribute)| {
        let text = path.attributes.get(attribute).copied().unwrap_or_default();
        block.value(key).is_none_or(|it| Regex::new(it).is_ok_and(|it| it.is_match(text)))
    };
    match block.section {
        Section::Defaults | Section::Overrides => true,
        Section::Device => [("vendor", "vendor"), ("product", "model"), ("revision", "rev")]
            .into_iter()
            .all(matches),
        Section::Protocol => block.value("type") == Some(path.protocol),
        Section::Multipath => block.value("wwid") == Some(&disk.wwid),
    }
}

impl Subject<'_> {
    fn settings(&self) -> MapSettings {
        let mut keys = IndexSet::<_>::from_iter(ALWAYS_SHOWN);
        let entries = self.files.iter().rev().flat_map(|(_, block)| &block.entries);
        keys.extend(entries.map(|it| it.key.as_str()).filter(|key| !SELECTORS.contains(key)));
        MapSettings {
            lun: self.disk.lun,
            name: self.path.map.to_owned(),
            settings: keys.into_iter().map(|key| self.setting(key)).collect(),
        }
    }

    fn setting(&self, key: &str) -> SettingInForce {
        let (value, origin) = self.decided(key).unwrap_or_else(|| self.configured(key));
        let mut outranked: Vec<(String, Origin)> = Vec::new();
        for (_, written, from) in self.written(key) {
            // The runner's own files have each setting twice.
            let is_known = outranked.iter().any(|(_, known)| *known == from);
            if from != origin && !is_known && value.as_deref() != Some(written) {
                outranked.push((written.to_owned(), from));
            }
        }
        SettingInForce { key: key.to_owned(), value, origin, outranked }
    }

    /// Each line that sets `key` for this map, the strongest first.
    fn written(&self, key: &str) -> impl Iterator<Item = (Section, &str, Origin)> {
        self.files.iter().filter_map(move |(file, block)| {
            let entry = block.entry(key)?;
            Some((
                block.section,
                &*entry.value,
                self.answer.origin(file, entry.line, block.section),
            ))
        })
    }

    /// What the sections say.
    fn configured(&self, key: &str) -> (Option<String>, Origin) {
        let found = self.daemon.iter().find_map(|it| Some((it.section, it.value(key)?)));
        let Some((section, value)) = found else { return (None, Origin::BuiltIn) };
        let is_other_number = |written: &str| matches!((written.parse::<i64>(), value.parse::<i64>()), (Ok(a), Ok(b)) if a != b);
        let origin = match self.written(key).find(|(own, ..)| *own == section) {
            Some((_, written, _)) if key == "polling_interval" && is_other_number(written) => {
                Origin::Implied("max_polling_interval")
            }
            Some((.., origin)) => origin,
            None if section == Section::Device => Origin::HardwareTable,
            None => Origin::BuiltIn,
        };
        (Some(value.to_owned()), origin)
    }

    /// What outranks every section.
    fn decided(&self, key: &str) -> Option<(Option<String>, Origin)> {
        let value = |key| self.configured(key).0.unwrap_or_default();
        let has_alua = self.disk.belief.access_state.is_some();
        let detects = |key| has_alua && value(key) == "yes";
        let (selector, handler) = self.in_kernel();
        let (value, origin) = match key {
            "path_checker" if detects("detect_checker") => (self.path.checker, Origin::Detected),
            "prio" if detects("detect_prio") => ("sysfs", Origin::Detected),
            "prio_args" if detects("detect_prio") => ("", Origin::Detected),
            "path_grouping_policy"
                if detects("detect_pgpolicy")
                    && (detects("detect_prio") || ["alua", "sysfs"].contains(&&*value("prio"))) =>
            {
                let by_group = value("detect_pgpolicy_use_tpg") == "yes";
                (if by_group { "group_by_tpg" } else { "group_by_prio" }, Origin::Detected)
            }
            "hardware_handler" if handler != value(key) => (&*handler, Origin::Kernel),
            // The kernel gives the selector's arguments in a form of its own.
            "path_selector" if !value(key).starts_with(&format!("{} ", selector?)) => {
                (selector?, Origin::Kernel)
            }
            "no_path_retry"
                if value(key).is_empty() && value("features").contains("queue_if_no_path") =>
            {
                ("queue", Origin::Implied("features"))
            }
            _ if key.starts_with("san_path_err_") || key.starts_with("delay_w") => {
                let is_number = |key: &&'static str| value(key).parse::<u32>().is_ok();
                MARGINAL.iter().all(is_number).then_some(("no", Origin::Implied(MARGINAL[0])))?
            }
            _ => return None,
        };
        Some((Some(value.to_owned()), origin))
    }

    /// The path selector's name and the hardware handler, from a table such as
    /// `0 8 multipath 1 queue_if_no_path 1 alua 2 1 service-time 0 …`.
    fn in_kernel(&self) -> (Option<&str>, String) {
        let mut words = self.table.split(' ').skip(3);
        let mut counted = || {
            let count = words.next().unwrap_or_default();
            let rest = words.by_ref().take(count.parse().unwrap_or_default());
            Vec::from_iter([count].into_iter().chain(rest)).join(" ")
        };
        let (_features, handler) = (counted(), counted());
        (words.nth(2).filter(|name| !name.is_empty()), handler)
    }
}
