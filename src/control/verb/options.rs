//! The groups of options that several verbs take.

use clap::Args;
use serde::{Deserialize, Serialize};

use super::outline::{Name, Outline, Outlined};
use crate::array::fault_spec::Chance;
use crate::array::transition_spec::During;
use crate::config::LunId;
use crate::text::keywords;
use crate::units::Span;

/// Which LUNs change state, and how the transition goes.
#[derive(Debug, Clone, Default, PartialEq, Args, Serialize, Deserialize)]
#[serde(default)]
pub struct Change {
    /// Only this LUN and its group [default: every LUN]
    #[arg(long, value_name = "N")]
    pub lun: Option<LunId>,
    /// The transition takes this long
    #[arg(long, value_name = "D")]
    pub over: Option<Span>,
    /// Return when the transition ends, not as it begins
    #[arg(long)]
    pub wait: bool,
    /// How commands are answered meanwhile [default: not-ready]
    #[arg(long, ignore_case = true, value_name = "HOW")]
    pub during: Option<During>,
    /// The group that was to become active ends unavailable, and the others keep their old states
    #[arg(long)]
    pub fail: bool,
    /// Raise no unit attention
    #[arg(long)]
    pub silent: bool,
}

impl Outlined for Change {
    fn outline<'a>(&self, line: &'a mut Outline) -> &'a mut Outline {
        let Self { lun, over, wait, during, fail, silent } = self;
        line.lun_option(*lun)
            .option("--over", over)
            .option("--during", during)
            .flag("--fail", *fail)
            .flag("--silent", *silent)
            .flag("--wait", *wait)
            .waits(over.filter(|_| *wait))
    }
}

/// Narrows a verb to some paths.
#[derive(Debug, Clone, Default, PartialEq, Args, Serialize, Deserialize)]
pub struct Where {
    /// Only this controller, port, host or nexus
    #[arg(long, value_name = "NAME", global = true)]
    pub on: Option<String>,
    /// Only this LUN
    #[arg(long, value_name = "N", global = true)]
    pub lun: Option<LunId>,
}

impl Outlined for Where {
    fn outline<'a>(&self, line: &'a mut Outline) -> &'a mut Outline {
        let Self { on, lun } = self;
        line.name_option("--on", Name::Place, on.as_deref()).lun_option(*lun)
    }
}

/// Which of a volatile cache's writes survive its failure.
#[derive(Debug, Clone, Default, PartialEq, Args, Serialize, Deserialize)]
pub struct Keep {
    /// This share of the unflushed writes in a volatile cache survives, such as 50% [default: none]
    #[arg(long, value_name = "P")]
    pub keep: Option<Chance>,
    /// Seeds --keep [default: the array's seed]
    #[arg(long, value_name = "N", requires = "keep")]
    pub seed: Option<u64>,
}

impl Outlined for Keep {
    fn outline<'a>(&self, line: &'a mut Outline) -> &'a mut Outline {
        let Self { keep, seed } = self;
        line.option("--keep", keep).option("--seed", seed)
    }
}

keywords! {
    pub enum Switch {
        On = "on",
        Off = "off",
    }
}

/// In JSON, a list of names is one string if it has one name.
pub mod one_or_more {
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    pub fn serialize<S: Serializer>(names: &[String], serializer: S) -> Result<S::Ok, S::Error> {
        match names {
            [name] => name.serialize(serializer),
            _ => names.serialize(serializer),
        }
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(
        deserializer: D,
    ) -> Result<Vec<String>, D::Error> {
        #[derive(Deserialize)]
        #[serde(untagged, expecting = "a name, or a list of names")]
        enum Names {
            One(String),
            More(Vec<String>),
        }
        Ok(match Names::deserialize(deserializer)? {
            Names::One(name) => vec![name],
            Names::More(names) => names,
        })
    }
}
