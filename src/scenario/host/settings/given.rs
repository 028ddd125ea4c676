//! What `--multipath-conf` and `--vary` give a guest, and its warnings about that.

use std::path::Path;
use std::sync::LazyLock;

use indexmap::IndexSet;
use regex::Regex;

use super::files::GIVEN_FILE;
use super::syntax::{self, Entry, Section};
use crate::text::{self, FileError, lookalike_hint, printable};

const MAX_BYTES: usize = 256 << 10;
/// multipath-tools would read the rest of a longer line as a line of its own.
const MAX_LINE_BYTES: usize = 1022;
const MAX_WARNINGS: usize = 20;

/// How multipath-tools names a place: `FILE line 3, what` or `what on line 3 of FILE`.
static PLACE: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r"^/etc/\S+ line (\d+)[,:] ?| (?:on|at) line (\d+) of /etc/\S+\.conf")
        .expect("the pattern is valid")
});

#[derive(Debug, Clone, Default)]
pub struct GivenSettings {
    /// In the place of all the guest's own configuration.
    pub file: Option<ConfFile>,
    /// Keys and values that outrank the file, or the guest's own.
    pub varied: Vec<(String, String)>,
}

#[derive(Debug, Clone)]
pub struct ConfFile {
    /// As the command line has it.
    pub name: String,
    pub text: String,
}

impl GivenSettings {
    pub fn is_empty(&self) -> bool {
        self.file.is_none() && self.varied.is_empty()
    }

    /// What may have kept a map from loading: the values that multipath-tools passes on to the kernel unread.
    pub fn refusal(&self) -> String {
        let is_suspect =
            |key: &str| ["path_selector", "hardware_handler", "features"].contains(&key);
        let varied = self.varied.iter().filter(|(key, _)| is_suspect(key));
        let varied = varied.map(|(key, value)| format!("--vary: {key} \"{value}\""));
        let written = self.file.iter().flat_map(|file| {
            let entries = syntax::blocks(&file.text).into_iter().flat_map(|block| block.entries);
            let suspects = entries.filter(|it| is_suspect(&it.key));
            suspects.map(|it| file.at(Some(it.line), &format!("{} \"{}\"", it.key, it.value)))
        });
        let suspects = varied.chain(written).take(MAX_WARNINGS).map(|it| it + "\n");
        suspects.collect::<String>() + "multipathd could not load a map with these settings"
    }
}

impl ConfFile {
    pub fn read(path: &Path) -> Result<Self, FileError> {
        let (name, text) = (path.display().to_string(), text::read(path)?);
        if text.len() > MAX_BYTES {
            let message = format!("is over the limit of {} KiB", MAX_BYTES >> 10);
            return Err(FileError::new(name, message));
        }
        if let Some(at) = text.lines().position(|line| line.len() > MAX_LINE_BYTES) {
            let message =
                format!("is longer than the {MAX_LINE_BYTES} bytes that multipath-tools reads");
            return Err(FileError::new(format!("{name}:{}", at + 1), message));
        }
        Ok(Self { name, text })
    }

    /// Whether it has settings that hold only for some makes of array.
    pub fn has_devices(&self) -> bool {
        syntax::blocks(&self.text).iter().any(|block| block.section == Section::Device)
    }

    /// A line for each mistake in the file. `reading` is what multipath-tools said as it read the file,
    /// and `mapping` what it said as it worked out the maps, which may be of something else.
    pub fn mistakes(&self, reading: &[&str], mapping: &[&str]) -> Vec<String> {
        let blocks = syntax::blocks(&self.text);
        let entries = Vec::from_iter(blocks.iter().flat_map(|block| &block.entries));
        let read = reading.iter().map(|said| match PLACE.captures(said) {
            Some(found) => {
                let number = found.get(1).or(found.get(2)).and_then(|it| it.as_str().parse().ok());
                self.at(number, &PLACE.replace(said, ""))
            }
            None => self.at(None, said),
        });
        let mapped = mapping.iter().filter_map(|said| {
            // It may go on to advise another setting.
            let mentions = entries.iter().filter_map(|it| Some((mention(said, it)?, it.line)));
            Some(self.at(Some(mentions.min()?.1), said))
        });
        let mut mistakes = IndexSet::<_>::from_iter(read.chain(mapped));
        let more = mistakes.len().saturating_sub(MAX_WARNINGS);
        mistakes.truncate(MAX_WARNINGS);
        mistakes.into_iter().chain((more > 0).then(|| format!("and {more} more"))).collect()
    }

    fn at(&self, line: Option<usize>, said: &str) -> String {
        let said = said
            .replace(&format!("/etc/multipath/conf.d/{GIVEN_FILE}.conf"), "the file")
            .replace("/etc/multipath.conf", "the file");
        let text = line.and_then(|line| self.text.lines().nth(line.checked_sub(1)?));
        let line = line.map_or(String::new(), |line| format!(":{line}"));
        let hint = lookalike_hint(text.unwrap_or_default());
        printable(&format!("{}{line}: {said}{hint}", self.name)).into_owned()
    }
}

/// Where a warning that has no line speaks of a setting: by its key, or by its value in quotes. A key
/// such as `prio` is also a word of warnings about a path, so only one that can be nothing else counts.
fn mention(warning: &str, Entry { key, value, .. }: &Entry) -> Option<usize> {
    let by_key = warning.find(key).filter(|_| key.contains('_') || key == "features");
    by_key.or(warning.find(&format!("'{value}'")))
}
