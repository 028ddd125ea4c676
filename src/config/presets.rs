//! The config files that are built into the program, one for each class of real array.

use super::Source;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Preset {
    pub name: &'static str,
    pub text: &'static str,
}

macro_rules! presets {
    ($($name:literal),+) => {
        &[$(Preset { name: $name, text: include_str!(concat!("../../presets/", $name, ".toml")) }),+]
    };
}

pub const PRESETS: &[Preset] = presets!(
    "optimized",
    "symmetric",
    "standby",
    "explicit",
    "cluster",
    "netapp-ontap",
    "netapp-eseries",
    "dell-unity",
    "hpe-3par",
    "pure",
    "lio"
);

impl Preset {
    pub fn source(&self) -> Source {
        Source::new(format!("preset {}", self.name), self.text, "")
    }
}

impl std::str::FromStr for Preset {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        PRESETS.iter().find(|preset| preset.name.eq_ignore_ascii_case(name)).copied().ok_or_else(
            || {
                let names: Vec<_> = PRESETS.iter().map(|preset| preset.name).collect();
                format!("no preset is called {name:?}; choose from: {}", names.join(", "))
            },
        )
    }
}
