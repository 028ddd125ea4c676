//! The settings that were in force on each map: for the page, the terminal and JSON.

use indexmap::IndexMap;
use maud::{Markup, html};
use serde_json::{Value, json};

use crate::config::LunId;
use crate::record::{HostRecord, Origin, Run, SettingInForce};
use crate::report::wording::{few, guest_line, lun_list};

pub(super) const HEADING: [&str; 4] = ["Setting", "Value", "From", "Outranks"];
/// Of one host. Each map has its own if it has an alias.
const MAX_TABLES: usize = 16;

/// The maps of one host that have the same settings.
pub(super) struct Table<'a> {
    host: &'a str,
    luns: Vec<LunId>,
    names: Vec<&'a str>,
    settings: &'a [SettingInForce],
}

impl Table<'_> {
    pub(super) fn title(&self) -> String {
        let (names, luns) = (few(&self.names), lun_list(&self.luns));
        guest_line(&format!("{names} (LUN {luns}) of {}", self.host))
    }

    pub(super) fn rows(&self) -> Vec<[String; 4]> {
        let row = |SettingInForce { key, value, origin, outranked }: &SettingInForce| {
            let outranked = outranked.iter().map(|(value, from)| format!("{value} from {from}"));
            let value = match value.as_deref() {
                Some("") => "\"\"",
                other => other.unwrap_or("not set"),
            };
            [key, value, &origin.to_string(), &Vec::from_iter(outranked).join("; ")].map(guest_line)
        };
        self.settings.iter().map(row).collect()
    }

    /// Whether the command line has set any of it.
    pub(super) fn is_given(&self) -> bool {
        let outranked = self.settings.iter().flat_map(|it| &it.outranked).map(|it| &it.1);
        (self.settings.iter().map(|it| &it.origin).chain(outranked))
            .any(|it| matches!(it, Origin::Varied | Origin::File { is_given: true, .. }))
    }
}

fn all_tables(host: &HostRecord) -> Vec<Table<'_>> {
    let mut tables = IndexMap::new();
    for map in &host.maps {
        let (host, settings) = (&*host.name, &map.settings[..]);
        let new = || Table { host, luns: Vec::new(), names: Vec::new(), settings };
        let table = tables.entry(settings).or_insert_with(new);
        table.luns.push(map.lun);
        table.names.push(&map.name);
    }
    tables.into_values().collect()
}

pub(super) fn tables(run: &Run) -> impl Iterator<Item = Table<'_>> {
    run.hosts.iter().flat_map(|host| all_tables(host).into_iter().take(MAX_TABLES))
}

pub(super) fn page(run: &Run) -> Markup {
    let tables = Vec::from_iter(tables(run));
    let shown: usize = tables.iter().map(|table| table.luns.len()).sum();
    let others = run.hosts.iter().map(|host| host.maps.len()).sum::<usize>() - shown;
    html! {
        @for (at, table) in tables.iter().enumerate() {
            details open[at == 0 && table.is_given()] {
                summary { "The settings in force on " (table.title()) }
                table.settings {
                    tr { @for name in HEADING { th { (name) } } }
                    @for [key, value, origin, outranked] in table.rows() {
                        tr { td { code { (key) } } td { code.acts { (value) } } td { (origin) } td.missed { (outranked) } }
                    }
                }
            }
        }
        @if others > 0 { p.dim { "Maps whose settings are not shown: " (others) "." } }
    }
}

pub(super) fn json(run: &Run) -> Vec<Value> {
    let table = |table: Table| {
        let settings = table
            .settings
            .iter()
            .map(|it| (it.key.clone(), json!({"value": it.value, "from": it.origin.to_string()})));
        json!({"host": table.host, "luns": table.luns, "settings": Value::from_iter(settings)})
    };
    run.hosts.iter().flat_map(all_tables).map(table).collect()
}
