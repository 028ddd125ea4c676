//! The words of a `needs` line: what a guest must have, or the scenario is skipped.

use std::fmt;
use std::str::FromStr;

use crate::config::TransportKind;
use crate::text::keywords;

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Requirement {
    Transport(TransportKind),
    Systemd,
    RootOnArray,
    AtLeast(Software, Version),
    /// A command on the guest's PATH, or its absolute path.
    Program(String),
}

keywords! {
    pub enum Software {
        Linux = "linux",
        MultipathTools = "multipath-tools",
    }
}

/// Such as 0.9.4.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Version(Vec<u32>);

impl Version {
    /// Whether `release`, such as `6.12.48+deb13-amd64`, is this version or a later one.
    pub fn is_reached_by(&self, release: &str) -> bool {
        let numbers = release.split(|c: char| !c.is_ascii_digit() && c != '.').next();
        let numbers = numbers.unwrap_or_default().split('.').map(|it| it.parse().unwrap_or(0));
        numbers.chain(std::iter::repeat(0)).take(self.0.len()).ge(self.0.iter().copied())
    }
}

impl Requirement {
    /// Reads what follows the word `needs`.
    pub(super) fn parse_all(text: &str) -> Result<Vec<Self>, String> {
        let text = text.split('#').next().unwrap_or_default();
        let text = Vec::from_iter(text.split(">=").map(str::trim)).join(">=");
        let words = text.split(|c: char| c.is_whitespace() || c == ',').filter(|it| !it.is_empty());
        match words.map(str::parse).collect::<Result<Vec<_>, _>>()? {
            all if all.is_empty() => Err("write what it needs, such as `needs systemd`".to_owned()),
            all => Ok(all),
        }
    }
}

impl FromStr for Requirement {
    type Err = String;

    fn from_str(word: &str) -> Result<Self, String> {
        if let Some((software, version)) = word.split_once(">=") {
            let numbers = version.split('.').map(str::parse).collect::<Result<_, _>>();
            let numbers =
                numbers.map_err(|_| format!("{version:?} is not a version like 0.9.4"))?;
            return Ok(Self::AtLeast(software.parse()?, Version(numbers)));
        }
        let is_name = word.starts_with(|c: char| c.is_ascii_alphabetic() || c == '/')
            && word.chars().all(|c| c.is_ascii_alphanumeric() || "._+-/".contains(c));
        match (word.to_ascii_lowercase().as_str(), word.parse()) {
            (_, Ok(transport)) => Ok(Self::Transport(transport)),
            ("systemd", _) => Ok(Self::Systemd),
            ("root-on-array", _) => Ok(Self::RootOnArray),
            _ if is_name && word.parse::<Software>().is_err() => Ok(Self::Program(word.to_owned())),
            _ => Err(format!(
                "{word:?} is not a program's name, nor one of: systemd, root-on-array, virtio, iscsi, linux>=VERSION, multipath-tools>=VERSION"
            )),
        }
    }
}

impl fmt::Display for Requirement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Transport(transport) => transport.fmt(f),
            Self::Systemd => f.write_str("systemd"),
            Self::RootOnArray => f.write_str("root-on-array"),
            Self::AtLeast(software, Version(numbers)) => {
                let numbers = Vec::from_iter(numbers.iter().map(u32::to_string));
                write!(f, "{software}>={}", numbers.join("."))
            }
            Self::Program(name) => f.write_str(name),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn needs_read_as_people_write_them() {
        let text = "SystemD,\tiSCSI Multipath-Tools >= 0.9.4 Xorg /opt/x root-on-array # why";
        let words = Requirement::parse_all(text).unwrap().into_iter().map(|it| it.to_string());
        assert_eq!(
            Vec::from_iter(words).join(" "),
            "systemd iscsi multipath-tools>=0.9.4 Xorg /opt/x root-on-array"
        );
        for text in ["", "linux", "linux 6.1", "linux>6", "linux>=six", "fio>=3", "a;b", "-x"] {
            assert!(Requirement::parse_all(text).is_err(), "{text}");
        }
    }

    #[test]
    fn versions_compare_by_their_numbers() {
        for (least, release, is_reached) in [
            (vec![0, 9, 4], "0.11.1", true),
            (vec![0, 10], "0.9.4", false),
            (vec![6, 12], "6.12.48+deb13-amd64", true),
            (vec![6, 1, 1], "6.1.0-59-amd64", false),
            (vec![7, 0, 0], "7.0-rc1", true),
            (vec![1], "unknown", false),
        ] {
            assert_eq!(Version(least).is_reached_by(release), is_reached, "{release}");
        }
    }
}
