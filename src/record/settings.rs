//! The settings of multipath-tools that were in force on a map, and where each came from.

use std::fmt;

use crate::config::LunId;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct MapSettings {
    pub lun: LunId,
    /// Such as `mpatha`.
    pub name: String,
    pub settings: Vec<SettingInForce>,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct SettingInForce {
    pub key: String,
    /// As multipathd spells it. `None` if it has none.
    pub value: Option<String>,
    pub origin: Origin,
    /// The other values that were written for this map, and have no effect.
    pub outranked: Vec<(String, Origin)>,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Origin {
    /// `is_given` tells `--multipath-conf` from a file of the guest's.
    File {
        name: String,
        line: usize,
        section: &'static str,
        is_given: bool,
    },
    Varied,
    /// The scenario's step of that name.
    Step(&'static str),
    /// What the runner gives a guest that has no configuration.
    Unconfigured,
    HardwareTable,
    BuiltIn,
    /// multipathd has chosen it from what the disk supports.
    Detected,
    /// The map has it, whatever multipathd has asked for.
    Kernel,
    /// By the setting with that key.
    Implied(&'static str),
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File { name, line, section, .. } => write!(f, "{name}:{line} ({section})"),
            Self::Varied => f.write_str("--vary"),
            Self::Step(name) => write!(f, "the scenario's `{name}`"),
            Self::Unconfigured => f.write_str("the runner, as the guest has no configuration"),
            Self::HardwareTable => f.write_str("the hardware table"),
            Self::BuiltIn => f.write_str("the built-in default"),
            Self::Detected => f.write_str("detection"),
            Self::Kernel => f.write_str("the kernel"),
            Self::Implied(key) => f.write_str(key),
        }
    }
}
