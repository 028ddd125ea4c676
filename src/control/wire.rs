//! Requests and replies as JSON lines, and the results that verbs return.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use super::error::Error;
use super::verb::Verb;

/// The version of the control protocol.
pub const VERSION: u64 = 1;
/// The longest request line, in bytes.
pub const MAX_REQUEST: u64 = 64 << 10;

/// The result of `fault add`.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct FaultAdded {
    pub id: u32,
}

/// The result of `expect`.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Observed {
    /// What was seen, in words.
    pub seen: String,
}

pub fn encode_request(verb: &Verb) -> Result<String, Error> {
    verb.check().map_err(Error::usage)?;
    let mut request = serde_json::to_value(verb).map_err(Error::usage)?;
    request["version"] = VERSION.into();
    Ok(format!("{request}\n"))
}

pub fn decode_request(line: &[u8]) -> Result<Verb, Error> {
    let bad = |error| Error::usage(format!("bad request: {error}"));
    let mut fields: Map<String, Value> = serde_json::from_slice(line).map_err(bad)?;
    match fields.remove("version") {
        Some(version) if version == VERSION => {}
        Some(version) => {
            return Err(Error::usage(format!(
                "this array speaks control protocol version {VERSION}, not {version}"
            )));
        }
        None => return Err(Error::usage(format!("bad request: add \"version\": {VERSION}"))),
    }
    let verb = Verb::deserialize(&fields).map_err(bad)?;
    // serde cannot refuse unknown fields beside flattened ones, and a mistyped option must not
    // pass in silence. A field that the verb has comes out when it is written back. One that is left
    // out then, for the sake of older arrays, shows by refusing a value that no field takes.
    let known = serde_json::to_value(&verb).map_err(bad)?;
    let is_ignored = |key: &String| {
        let mut probe = fields.clone();
        probe.insert(key.clone(), json!({}));
        Verb::deserialize(&probe).is_ok()
    };
    match fields.keys().find(|key| known.get(key).is_none() && is_ignored(key)) {
        Some(key) => {
            Err(Error::usage(format!("bad request: unknown field {key:?} for {}", known["verb"])))
        }
        None => Ok(verb),
    }
}

pub fn encode_reply(reply: &Result<Value, Error>) -> String {
    let reply = match reply {
        Ok(result) => json!({"version": VERSION, "ok": true, "result": result}),
        Err(error) => json!({"version": VERSION, "ok": false, "error": error}),
    };
    format!("{reply}\n")
}

pub fn decode_reply(line: &[u8]) -> Result<Value, Error> {
    #[derive(Deserialize)]
    struct Reply {
        #[serde(default)]
        result: Value,
        error: Option<Error>,
    }
    let reply: Reply = serde_json::from_slice(line).map_err(not_understood)?;
    reply.error.map_or(Ok(reply.result), Err)
}

pub(super) fn not_understood(error: serde_json::Error) -> Error {
    Error::refused(format!("the array's reply is not understood: {error}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_is_refused_for_its_version_or_an_unknown_field() {
        for (line, expected) in [
            (r#"{"verb":"status"}"#, "add \"version\": 1"),
            (r#"{"version":2,"verb":"status"}"#, "version 1, not 2"),
            (r#"{"version":1,"verb":"failover","too":"b"}"#, "unknown field \"too\""),
            (r#"{"version":1,"verb":"failover","over":"soon"}"#, "not a duration"),
            ("[1]", "bad request"),
        ] {
            let error = decode_request(line.as_bytes()).unwrap_err();
            assert!(error.message.contains(expected), "{error}");
        }
    }

    #[test]
    fn a_field_may_be_given_its_default() {
        for fields in [
            r#""verb":"lun","action":"add","lun":1,"size":512,"read_only":false,"host":[]"#,
            r#""verb":"controller","controller":"a","action":"down","stall":null"#,
            r#""verb":"fault","action":"add","effect":"hold","retries":false,"absent":false"#,
        ] {
            decode_request(format!(r#"{{"version":1,{fields}}}"#).as_bytes()).unwrap();
        }
    }

    #[test]
    fn nested_verbs_are_flat_objects() {
        let line = r#"{"version":1,"verb":"fault","action":"add","on":"a1","lba":"0..7","effect":"sense","code":"03/11/00"}"#;
        let verb = decode_request(line.as_bytes()).unwrap();
        assert_eq!(verb.to_string(), "fault add --on a1 --lba 0..7 sense 03/11/00");
        assert_eq!(decode_request(encode_request(&verb).unwrap().as_bytes()).unwrap(), verb);
    }
}
