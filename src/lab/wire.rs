//! A lab's requests and replies. They are JSON lines of the control protocol, and share its version.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use crate::control::{Error, VERSION};
use crate::units::Span;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(tag = "verb", rename_all = "kebab-case", deny_unknown_fields)]
pub enum Request {
    /// Lines of a scenario, whose paths are relative to `folder`.
    Step {
        text: String,
        folder: Option<PathBuf>,
    },
    /// A `guest` step whose command may have any number of lines.
    Guest {
        command: String,
        host: Option<String>,
        timeout: Option<Span>,
        #[serde(default)]
        may_fail: bool,
    },
    /// The checks that follow a scenario's last line.
    Check {},
    Resume {},
    Down {
        report: Option<PathBuf>,
    },
    /// Answered when the shell has ended.
    Shell {
        host: Option<String>,
        terminal: Terminal,
    },
    /// The stub lasts until the client sends more, or closes its connection.
    Gdb {
        host: Option<String>,
    },
}

/// The client's end of a shell.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Terminal {
    /// Where the client listens for QEMU.
    pub socket: PathBuf,
    /// As in `$TERM`.
    pub kind: String,
    pub rows: u16,
    pub columns: u16,
}

/// A lab's reply has a result even beside an error.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Reply {
    pub result: Answer,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<Error>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Answer {
    /// Those that passed.
    pub steps: Vec<Taken>,
    pub notices: Vec<String>,
    /// The error is that a guest lacks what a step needs.
    pub unmet_need: bool,
    /// Of the gdb stub.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub socket: Option<PathBuf>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Taken {
    pub text: String,
    pub seen: String,
    pub output: String,
    /// The exit status of a command in a guest.
    pub status: Option<i64>,
}

impl Request {
    const VERBS: [&str; 7] = ["step", "guest", "check", "resume", "down", "shell", "gdb"];

    pub(super) fn encode(&self) -> Result<String, Error> {
        let mut request = serde_json::to_value(self).map_err(Error::usage)?;
        request["version"] = VERSION.into();
        Ok(format!("{request}\n"))
    }

    /// `None` for a line that is the array's to answer, or to refuse.
    pub fn decode(line: &[u8]) -> Option<Result<Self, Error>> {
        let mut fields: Map<String, Value> = serde_json::from_slice(line).ok()?;
        let is_own = Self::VERBS.contains(&fields.get("verb")?.as_str()?);
        (is_own && fields.remove("version")? == VERSION).then(|| {
            Self::deserialize(Value::Object(fields))
                .map_err(|error| Error::usage(format!("bad request: {error}")))
        })
    }
}

impl Reply {
    pub fn encode(&self) -> String {
        let mut reply = json!({"version": VERSION, "ok": self.error.is_none()});
        reply["result"] = json!(self.result);
        self.error.iter().for_each(|error| reply["error"] = json!(error));
        format!("{reply}\n")
    }
}

impl From<Error> for Reply {
    fn from(error: Error) -> Self {
        Self { error: Some(error), ..Self::default() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lab_takes_its_own_requests_strictly_and_leaves_the_rest_to_the_array() {
        let decode = |line: &str| Request::decode(line.as_bytes());
        let step = Request::Step { text: "load start".into(), folder: None };
        assert_eq!(decode(r#"{"version":1,"verb":"step","text":"load start"}"#), Some(Ok(step)));
        let error = decode(r#"{"version":1,"verb":"check","now":true}"#).unwrap().unwrap_err();
        assert!(error.message.contains("unknown field `now`"), "{error}");
        for line in [r#"{"version":1,"verb":"status"}"#, r#"{"version":2,"verb":"down"}"#, "[1]"] {
            assert_eq!(decode(line), None, "{line}");
        }
    }
}
