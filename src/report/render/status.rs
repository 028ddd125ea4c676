//! The tables of `status`. A small array gets a row for each LUN and nexus. In a large one, LUNs
//! in the same states share a row and the nexuses form a grid, so that what differs stands out.

use std::time::Duration;

use anstyle::{AnsiColor, Style};
use indexmap::IndexMap;

use super::grid::{Cell, Grid, Look};
use crate::config::{CacheMode, LunId};
use crate::control::{GroupState, LunStatus, NexusStatus, PortStatus, RuleStatus, Status, Traffic};
use crate::report::wording::{lun_list, one_line, rounded};
use crate::text::count;
use crate::units::Size;

/// The most LUNs, or nexuses, that get a row each.
const MAX_ROWS: usize = 16;
const GOOD: Style = AnsiColor::Green.on_default();
const WARNING: Style = AnsiColor::Yellow.on_default();
const BAD: Style = AnsiColor::Red.on_default().bold();

/// The whole array. Given an `earlier` status, it shows rates in the place of totals.
pub fn status_tables(status: &Status, earlier: Option<&Status>, look: Look) -> String {
    let uptime = Duration::try_from_secs_f64(status.time.floor()).unwrap_or_default();
    let title = format!(
        "ALUA {}, {}, {}, {}, up {}\n",
        status.alua,
        count(status.luns.len(), "LUN"),
        count(status.ports.len(), "port"),
        count(status.hosts.len(), "host"),
        humantime::format_duration(uptime),
    );
    let paths = paths(status, earlier);
    let sections = [
        title,
        states(status, look),
        if paths.len() <= MAX_ROWS {
            path_rows(&paths, look)
        } else {
            path_grid(status, &paths, look)
        },
        reservations(status),
        if status.faults.is_empty() { String::new() } else { faults(&status.faults) + "\n" },
        // WWIDs never change, and `--watch` needs the room.
        if earlier.is_none() { identities(status, look) } else { String::new() },
        if earlier.is_none() { iscsi(status, look) } else { String::new() },
    ];
    sections.into_iter().filter(|section| !section.is_empty()).collect::<Vec<_>>().join("\n")
}

fn states(status: &Status, look: Look) -> String {
    if status.luns.is_empty() {
        return String::new();
    }
    let mut rows: IndexMap<_, Vec<&LunStatus>> = IndexMap::new();
    for lun in &status.luns {
        let alone = (status.luns.len() <= MAX_ROWS).then_some(lun.id);
        let states: Vec<_> = lun.states.values().collect();
        let mapped = Vec::from_iter(status.ports.iter().map(|port| is_mapped(status, lun, port)));
        rows.entry((alone, &lun.owner, &lun.home, states, &lun.preferred, mapped))
            .or_default()
            .push(lun);
    }
    let rows: Vec<_> = rows.into_values().collect();
    let mut grid = state_grid(status, &rows, status.ports.chunks(1).collect());
    if !grid.fits(look) {
        let alike = |a: &PortStatus, b: &PortStatus| {
            (&a.controller, a.online, a.lagging) == (&b.controller, b.online, b.lagging)
        };
        grid = state_grid(status, &rows, status.ports.chunk_by(alike).collect());
    }
    let preferred = status.luns.iter().any(|lun| !lun.preferred.is_empty());
    grid.render_folded(3, look) + if preferred { "* preferred (PREF)\n" } else { "" }
}

fn state_grid(status: &Status, rows: &[Vec<&LunStatus>], columns: Vec<&[PortStatus]>) -> Grid {
    let down = |port: &PortStatus| {
        status
            .controllers
            .iter()
            .any(|controller| controller.name == port.controller && !controller.up)
    };
    let mut controllers = vec![Cell::default(), Cell::default(), Cell::heading("CTRL").right()];
    let mut ports = Vec::from(["LUN", "SIZE", "OWNER"].map(Cell::heading));
    for column in &columns {
        let port = &column[0];
        controllers.push(match down(port) {
            true => Cell::new(format!("{} (down)", port.controller)).style(BAD),
            false => Cell::heading(&port.controller),
        });
        let name = match column {
            [first, second] => format!("{},{}", first.name, second.name),
            [first, .., last] => format!("{}..{}", first.name, last.name),
            _ => port.name.clone(),
        };
        ports.push(Cell::heading(if port.lagging { name + " (lagging)" } else { name }));
    }
    let mut grid = Grid(vec![controllers, ports]);
    for luns in rows {
        let lun = luns[0];
        let ids: Vec<_> = luns.iter().map(|lun| lun.id).collect();
        let same_size = luns.iter().all(|other| other.size == lun.size);
        let mut row = vec![
            Cell::new(lun_list(&ids)),
            if same_size { Cell::new(Size(lun.size)) } else { Cell::new("mixed") },
            if lun.owner == lun.home {
                Cell::new(&lun.owner)
            } else {
                Cell::new(format!("{} (home {})", lun.owner, lun.home)).style(WARNING)
            },
        ];
        let cell = |column: &&[PortStatus]| match column.iter().any(|it| is_mapped(status, lun, it))
        {
            true => state_cell(lun, &column[0], down(&column[0])),
            false => Cell::new("unmapped"),
        };
        row.extend(columns.iter().map(cell));
        grid.0.push(row);
    }
    grid
}

/// Whether any host sees the LUN on that port.
fn is_mapped(status: &Status, lun: &LunStatus, port: &PortStatus) -> bool {
    let mut nexuses = status.nexuses.iter().filter(|nexus| nexus.port == port.name);
    nexuses.any(|nexus| lun.number_for(&nexus.host, &nexus.name).is_some())
}

fn state_cell(lun: &LunStatus, port: &PortStatus, down: bool) -> Cell {
    let star = if lun.preferred.contains(&port.controller) { "*" } else { "" };
    match lun.states.get(&port.controller) {
        Some(state) if port.online && !down => {
            Cell::new(format!("{state}{star}")).style(match state {
                GroupState::Optimized => GOOD,
                GroupState::NonOptimized | GroupState::LbaDependent => AnsiColor::Cyan.on_default(),
                GroupState::Standby => WARNING,
                GroupState::Transitioning => AnsiColor::Magenta.on_default(),
                GroupState::Unavailable => AnsiColor::Red.on_default(),
            })
        }
        _ => Cell::new(format!("offline{star}")).style(BAD),
    }
}

struct Path<'a> {
    nexus: &'a NexusStatus,
    /// Its counters at the earlier status, and how many seconds ago that was.
    earlier: Option<(Traffic, f64)>,
}

fn paths<'a>(status: &'a Status, earlier: Option<&Status>) -> Vec<Path<'a>> {
    let before = |at: usize| {
        earlier.and_then(|then| Some((then.nexuses.get(at)?.traffic, status.time - then.time)))
    };
    status
        .nexuses
        .iter()
        .enumerate()
        .map(|(at, nexus)| Path { nexus, earlier: before(at) })
        .collect()
}

impl Path<'_> {
    fn state(&self) -> Cell {
        match self.nexus {
            NexusStatus { link: false, .. } => Cell::new("link down").style(BAD),
            NexusStatus { up: true, .. } => Cell::new("up").style(GOOD),
            NexusStatus { losses: 0, .. } => Cell::new("no guest").style(Style::new().dimmed()),
            _ => Cell::new("lost").style(BAD),
        }
    }

    /// A counter's total, or its rate if there is an earlier reading.
    fn measure(&self, counter: impl Fn(&Traffic) -> u64) -> f64 {
        let now = counter(&self.nexus.traffic);
        match &self.earlier {
            Some((then, seconds)) => now.saturating_sub(counter(then)) as f64 / seconds.max(1e-3),
            None => now as f64,
        }
    }

    fn unit(&self) -> &'static str {
        if self.earlier.is_some() { "/s" } else { "" }
    }
}

fn path_rows(paths: &[Path], look: Look) -> String {
    let unit = paths.first().map_or("", Path::unit);
    let mut heading = vec![Cell::heading("NEXUS"), Cell::heading("STATE")];
    let measures = ["READS", "WRITES", "MiB", "ERRORS"].map(|name| format!("{name}{unit}"));
    let titles = measures.iter().map(String::as_str).chain(["HELD", "LOSSES"]);
    heading.extend(titles.map(|title| Cell::heading(title).right()));
    let mut grid = Grid(vec![heading]);
    for path in paths {
        let number = |number: f64, style| {
            let cell = Cell::new(number.ceil()).right();
            if number > 0.0 { cell.style(style) } else { cell }
        };
        let bytes = path.measure(|traffic| traffic.read_bytes + traffic.written_bytes);
        grid.0.push(vec![
            Cell::new(&path.nexus.name),
            path.state(),
            number(path.measure(|traffic| traffic.reads), Style::new()),
            number(path.measure(|traffic| traffic.writes), Style::new()),
            Cell::new(format!("{:.1}", bytes / f64::from(1 << 20))).right(),
            number(path.measure(|traffic| traffic.errors), BAD),
            number(path.nexus.traffic.held as f64, WARNING),
            number(path.nexus.losses as f64, WARNING),
        ]);
    }
    grid.render_folded(1, look)
}

fn path_grid(status: &Status, paths: &[Path], look: Look) -> String {
    let ports = status.ports.iter().map(|port| Cell::heading(&port.name).right());
    let mut grid = Grid(vec![[Cell::heading("HOST")].into_iter().chain(ports).collect()]);
    for row in paths.chunks_exact(status.ports.len().max(1)) {
        let cells = row.iter().map(|path| {
            let io = rounded(path.measure(|traffic| traffic.reads + traffic.writes));
            let errors = path.measure(|traffic| traffic.errors);
            match path.nexus {
                NexusStatus { up: false, .. } | NexusStatus { link: false, .. } => path.state(),
                _ if errors > 0.0 => Cell::new(format!("{io} !{}", rounded(errors))).style(BAD),
                _ => Cell::new(io).style(GOOD),
            }
            .right()
        });
        grid.0.push([Cell::new(&row[0].nexus.host)].into_iter().chain(cells).collect());
    }
    let unit = paths.first().map_or("", Path::unit);
    grid.render_folded(1, look)
        + &format!(
            "A nexus that is up shows its reads and writes{unit}, and after ! its errors{unit}.\n"
        )
}

/// Reservations, keys and path groups, once for all the LUNs that have the same ones.
fn reservations(status: &Status) -> String {
    let mut groups: IndexMap<_, Vec<LunId>> = IndexMap::new();
    for lun in &status.luns {
        groups.entry(access_lines(lun)).or_default().push(lun.id);
    }
    let mut text = String::new();
    for (lines, ids) in groups.iter().filter(|(lines, _)| !lines.is_empty()) {
        text += &format!("LUN {}\n", lun_list(ids));
        text.extend(lines.iter().map(|line| format!("  {}\n", one_line(line))));
    }
    text
}

fn access_lines(lun: &LunStatus) -> Vec<String> {
    let mut lines =
        Vec::from_iter(lun.reserved_by.iter().map(|nexus| format!("RESERVE held by {nexus}")));
    if let Some(mode) = lun.write_cache.filter(|&mode| mode != CacheMode::Mirrored) {
        let dirty = lun.dirty.iter().map(|(name, &bytes)| format!("{} on {name}", Size(bytes)));
        let dirty = if lun.dirty.is_empty() {
            "nothing".to_owned()
        } else {
            Vec::from_iter(dirty).join(", ")
        };
        lines.push(format!("{mode} write cache, dirty: {dirty}"));
    }
    lines.extend(
        (lun.late_writes != 0)
            .then(|| format!("{} yet to land", count(lun.late_writes, "late write"))),
    );
    if let Some(reservation) = &lun.reservation {
        let holder = reservation.holder.as_deref().unwrap_or("all registrants");
        let key =
            reservation.key.as_ref().map(|key| format!(" with key {key}")).unwrap_or_default();
        lines.push(format!("reservation {}, held by {holder}{key}", reservation.kind));
    }
    let mut keys: IndexMap<_, Vec<_>> = IndexMap::new();
    for registration in &lun.registrations {
        let former = if registration.former_identity { " (former identity)" } else { "" };
        keys.entry(&registration.key).or_default().push(format!("{}{former}", registration.nexus));
    }
    lines.extend(keys.iter().map(|(key, nexuses)| format!("key {key}: {}", nexuses.join(", "))));
    lines.extend(lun.path_groups.iter().map(|group| {
        let assigned = if group.assigned { " (assigned)" } else { "" };
        format!("path group \"{}\"{assigned}: {}", group.name, group.nexuses.join(", "))
    }));
    if !lun.assigned.is_empty() {
        lines.push(format!("assigned to {}", lun.assigned.join(", ")));
    }
    lines
}

fn identities(status: &Status, look: Look) -> String {
    if !(1..=MAX_ROWS).contains(&status.luns.len()) {
        return String::new();
    }
    let mut grid = Grid(vec![["LUN", "WWID", "BACKING"].map(Cell::heading).into()]);
    for lun in &status.luns {
        let mut notes =
            vec![lun.image.as_ref().map_or("memory".into(), |path| path.display().to_string())];
        notes.extend(lun.read_only.then(|| "read-only".into()));
        notes.extend((lun.block_size != 512).then(|| format!("{}-byte blocks", lun.block_size)));
        notes.extend(lun.protection_type().map(|kind| format!("{kind} protection")));
        notes.extend(lun.group.map(|group| format!("group {group}")));
        notes.extend((lun.hosts != status.hosts && lun.mappings.is_none()).then(|| {
            match lun.hosts.is_empty() {
                true => "unmapped".to_owned(),
                false => format!("only for {}", lun.hosts.join(" ")),
            }
        }));
        notes.extend(lun.segment_size.map(|size| format!("segments of {}", Size(size))));
        notes.extend(mappings(lun));
        grid.0.push(vec![Cell::new(lun.id), Cell::new(&lun.wwid), Cell::new(notes.join(", "))]);
    }
    grid.render(look)
}

/// Each number that a LUN has, with its nexuses, unless it has its own on all ports.
fn mappings(lun: &LunStatus) -> impl Iterator<Item = String> {
    let mut numbers: IndexMap<_, Vec<&str>> = IndexMap::new();
    for (nexus, number) in lun.mappings.iter().flatten() {
        numbers.entry(number).or_default().push(nexus);
    }
    numbers.into_iter().map(|(number, nexuses)| format!("as {number} on {}", nexuses.join(" ")))
}

/// What an initiator needs to log in, and what `portal` has done to that.
fn iscsi(status: &Status, look: Look) -> String {
    let Some(iscsi) = &status.iscsi else { return String::new() };
    let row = |kind: &str, name: &str, value: String| {
        vec![Cell::heading(kind), Cell::new(name), Cell::new(value)]
    };
    let chap = if iscsi.chap { ", with CHAP" } else { "" };
    let mut rows = vec![row("TARGET", "", format!("{}{chap}", iscsi.target))];
    let portals = status.ports.iter().filter_map(|port| Some((&port.name, port.portal?)));
    rows.extend(portals.map(|(port, portal)| row("PORTAL", port, portal.to_string())));
    rows.extend(iscsi.initiators.iter().map(|(host, name)| row("INITIATOR", host, name.clone())));
    let logins = status.nexuses.iter().filter_map(|it| Some((&it.name, it.logins.clone()?)));
    rows.extend(logins.map(|(nexus, policy)| row("LOGINS", nexus, policy)));
    Grid(rows).render(look)
}

/// The fault rules, with no final newline.
pub fn faults(rules: &[RuleStatus]) -> String {
    let rows = rules.iter().map(|rule| {
        let state = if rule.active { "active" } else { "ended" };
        format!("\n{:<5}  {:>8}  {state:6}  {}", rule.id, rule.hits, one_line(&rule.rule))
    });
    format!("FAULT      HITS  STATE   RULE{}", rows.collect::<String>())
}
