//! README.md and docs/: every fenced block parses as what its label says, and every link leads
//! somewhere.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use pulldown_cmark::{CodeBlockKind, Event, Options, Parser, Tag, TextMergeStream};
use serde::Deserialize;
use serde_json::Value;

use super::{calls, parse, paths};
use crate::config::{ArrayChoice, Config, Source};
use crate::control::{self, Status};
use crate::lab;
use crate::scenario::Scenario;

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

fn pages() -> Vec<PathBuf> {
    let folders = ["docs", "docs/dev"].map(|folder| fs::read_dir(root().join(folder)).unwrap());
    let docs = folders.into_iter().flatten().map(|entry| entry.unwrap().path());
    let docs = docs.filter(|path| path.extension().is_some_and(|extension| extension == "md"));
    docs.chain([root().join("README.md")]).collect()
}

fn events(page: &Path) -> Vec<Event<'static>> {
    let text = fs::read_to_string(page).unwrap();
    TextMergeStream::new(Parser::new_ext(&text, Options::ENABLE_TABLES))
        .map(Event::into_static)
        .collect()
}

fn check_block(label: &str, text: &str) -> Result<(), String> {
    match label {
        "sh" | "console" | "yaml" => calls(text).iter().try_for_each(|call| parse(call)),
        "toml" => {
            let source = Source::new("block", text, root());
            Config::from_sources(&[source], &[]).map(drop).map_err(|error| error.to_string())
        }
        "scenario" => Scenario::parse("block", text, root())
            .and_then(|it| it.array(&ArrayChoice::default()))
            .map(drop)
            .map_err(|error| error.to_string()),
        "json" => serde_json::Deserializer::from_str(text)
            .into_iter()
            .try_for_each(|value| check_json(&value.map_err(|error| error.to_string())?)),
        "text" | "python" | "xml" | "rust" | "ini" => Ok(()),
        _ => Err("label the fence sh, scenario, toml, json or text".into()),
    }
}

fn check_json(value: &Value) -> Result<(), String> {
    let has = |field| value.get(field).is_some();
    if let Some(request) = lab::Request::decode(value.to_string().as_bytes()) {
        request.map(drop).map_err(|error| error.message)
    } else if has("verb") {
        control::decode_request(value.to_string().as_bytes())
            .map(drop)
            .map_err(|error| error.message)
    } else if has("seq") {
        control::Event::deserialize(value).map(drop).map_err(|error| error.to_string())
    } else if has("next_event") {
        Status::deserialize(value).map(drop).map_err(|error| error.to_string())
    } else {
        Ok(())
    }
}

/// The anchors that GitHub gives a page's headings.
fn anchors(page: &Path) -> BTreeSet<String> {
    let text = fs::read_to_string(page).unwrap_or_default().to_lowercase();
    let headings = text
        .lines()
        .filter_map(|line| line.strip_prefix('#'))
        .map(|rest| rest.trim_start_matches('#').trim());
    let kept = |c: &char| c.is_alphanumeric() || matches!(c, ' ' | '-' | '_');
    headings
        .map(|heading| heading.chars().filter(kept).collect::<String>().replace(' ', "-"))
        .collect()
}

#[test]
fn every_example_in_the_manual_parses() {
    let (mut faults, mut labels) = (Vec::new(), BTreeSet::new());
    for page in pages() {
        for pair in events(&page).windows(2) {
            if let [Event::Start(Tag::CodeBlock(CodeBlockKind::Fenced(label))), Event::Text(text)] =
                pair
            {
                labels.insert(label.to_string());
                let place =
                    format!("{}, at {:?}", page.display(), text.lines().next().unwrap_or_default());
                faults.extend(
                    check_block(label, text).err().map(|error| format!("{place}: {error}")),
                );
            }
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
    assert!(
        ["sh", "toml", "scenario", "json"].iter().all(|label| labels.contains(*label)),
        "{labels:?}"
    );
}

#[test]
fn the_commands_of_the_example_ci_job_and_the_systemd_unit_parse() {
    for file in ["examples/ci.yml", "contrib/vhost-alua@.service"] {
        let text = fs::read_to_string(root().join(file)).unwrap();
        let calls = calls(&text.replace("ExecStart=", "").replace("${{ matrix.shard }}", "1"));
        assert!(!calls.is_empty(), "{file}");
        calls
            .iter()
            .try_for_each(|call| parse(call))
            .unwrap_or_else(|error| panic!("{file}: {error}"));
    }
}

#[test]
fn every_relative_link_in_the_manual_resolves() {
    let mut broken = Vec::new();
    for page in pages() {
        for event in events(&page) {
            if let Event::Start(Tag::Link { dest_url, .. } | Tag::Image { dest_url, .. }) = event
                && !dest_url.contains("://")
            {
                let (file, anchor) = dest_url.split_once('#').unwrap_or((&dest_url, ""));
                let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
                if !target.exists() || !anchor.is_empty() && !anchors(&target).contains(anchor) {
                    broken.push(format!("{}: {dest_url}", page.display()));
                }
            }
        }
    }
    assert!(broken.is_empty(), "{}", broken.join("\n"));
}

#[test]
fn the_manual_names_every_verb_and_fault_action() {
    for path in paths(&super::command(), "") {
        let (name, path) = match path.strip_prefix("fault add ") {
            Some(action) => ("docs/faults.md", action),
            None => ("docs/commands.md", &*path),
        };
        let page = fs::read_to_string(root().join(name)).unwrap();
        let verb = path.split(' ').next().unwrap_or_default();
        let names_it = |line: &str| {
            line.contains(&format!("`{verb}")) && path.split(' ').all(|word| line.contains(word))
        };
        assert!(page.lines().any(names_it), "{name} lacks `{path}`");
    }
}
