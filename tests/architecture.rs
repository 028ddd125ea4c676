//! The source is laid out as docs/dev/architecture.md says.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use syn::punctuated::Punctuated;
use syn::visit::{self, Visit};

const PAGE: &str = include_str!("../docs/dev/architecture.md");

/// For each row of the table with this header, the names in its first cell.
fn first_column(header: &str) -> Vec<Vec<&'static str>> {
    let rows = PAGE.lines().skip_while(|line| !line.starts_with(header)).skip(2);
    rows.map_while(|row| row.split('|').nth(1))
        .map(|cell| cell.split('`').skip(1).step_by(2).collect())
        .collect()
}

/// The text of each file below the crate's root, by a path such as `store::image`.
fn sources() -> BTreeMap<String, String> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let (mut sources, mut unread) = (BTreeMap::new(), vec![root.clone()]);
    while let Some(path) = unread.pop() {
        if path.is_dir() {
            unread.extend(fs::read_dir(path).unwrap().map(|entry| entry.unwrap().path()));
        } else if let Some(name) =
            path.strip_prefix(&root).unwrap().to_str().unwrap().strip_suffix(".rs")
            && !["lib", "main"].contains(&name)
        {
            sources.insert(name.replace('/', "::"), fs::read_to_string(&path).unwrap());
        }
    }
    sources
}

fn first_word(text: &str) -> &str {
    text.split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap()
}

#[test]
fn imports_run_down_the_table_of_modules() {
    let rows = first_column("| Module |");
    let row_of = |module| rows.iter().position(|row| row.contains(&module));
    let sources = sources();
    let modules: BTreeSet<_> = sources.keys().map(|path| first_word(path)).collect();
    assert_eq!(modules, rows.iter().flatten().copied().collect());

    for (path, text) in &sources {
        let module = first_word(path);
        for imported in text.split("crate::").skip(1).map(first_word) {
            assert!(!imported.is_empty(), "{path}: give each module a `use` of its own");
            assert!(
                imported == module || row_of(imported) > row_of(module),
                "{path} imports {imported}, which is not below it"
            );
        }
    }
}

#[test]
fn unsafe_is_allowed_in_the_listed_places_only() {
    let sources = sources();
    let allowing = sources.iter().filter(|(_, text)| text.contains("unsafe_code"));
    assert_eq!(
        allowing.map(|(path, _)| path.as_str()).collect::<BTreeSet<_>>(),
        first_column("| Place |").into_iter().flatten().collect()
    );
}

/// A path as its names, such as `["store", "image"]`.
type Names = Vec<String>;

/// The paths that one file writes.
#[derive(Default)]
struct Paths {
    used: Vec<Names>,
    /// What each `pub use` exports, by name. Whoever uses the name imports from where it leads.
    exported: BTreeMap<String, Names>,
}

impl Paths {
    fn add_use(&mut self, mut path: Names, tree: &syn::UseTree, exports: bool) {
        let (last, name) = match tree {
            syn::UseTree::Path(step) => {
                path.push(step.ident.to_string());
                return self.add_use(path, &step.tree, exports);
            }
            syn::UseTree::Group(group) => {
                return group.items.iter().for_each(|it| self.add_use(path.clone(), it, exports));
            }
            syn::UseTree::Glob(_) => return self.used.push(path),
            syn::UseTree::Name(it) => (&it.ident, &it.ident),
            syn::UseTree::Rename(it) => (&it.ident, &it.rename),
        };
        path.push(last.to_string());
        if exports {
            self.exported.insert(name.to_string(), path);
        } else {
            self.used.push(path);
        }
    }
}

impl Visit<'_> for Paths {
    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        self.add_use(Vec::new(), &item.tree, !matches!(item.vis, syn::Visibility::Inherited));
    }

    fn visit_path(&mut self, path: &syn::Path) {
        let names: Names = path.segments.iter().map(|step| step.ident.to_string()).collect();
        // A lone name in lower case is a variable or a function, even if a module has it too.
        if names.len() > 1 || names[0].starts_with(char::is_uppercase) {
            self.used.push(names);
        }
        visit::visit_path(self, path);
    }

    fn visit_macro(&mut self, call: &syn::Macro) {
        let arguments = Punctuated::<syn::Expr, syn::Token![,]>::parse_terminated;
        call.parse_body_with(arguments).iter().flatten().for_each(|it| self.visit_expr(it));
    }

    /// Inline modules hold tests, which may use anything, or only `pub use`.
    fn visit_item_mod(&mut self, _: &syn::ItemMod) {}

    /// `pub(in path)` imports nothing.
    fn visit_visibility(&mut self, _: &syn::Visibility) {}
}

/// The names of a transport, of real time and of threads that this file's paths have in them.
fn outside_world(text: &str) -> BTreeSet<String> {
    let mut paths = Paths::default();
    paths.visit_file(&syn::parse_file(text).unwrap());
    let is_outside = |name: &String| {
        name.starts_with("virtio")
            || ["vhost", "vmm_sys_util", "Instant", "SystemTime", "WALL", "thread"]
                .contains(&name.as_str())
    };
    paths
        .used
        .into_iter()
        .chain(paths.exported.into_values())
        // Its `Instant` is a number that the caller gives it.
        .filter(|path| path.first().is_none_or(|first| first != "smoltcp"))
        .flatten()
        .filter(is_outside)
        .collect()
}

#[test]
fn the_engine_knows_no_transport_and_no_time_but_that_of_its_clock() {
    let sources = sources();
    let engine = Vec::from_iter(sources.iter().filter(|(path, _)| first_word(path) == "engine"));
    assert!(!engine.is_empty());
    for (path, text) in engine {
        assert_eq!(outside_world(text), BTreeSet::new(), "{path}");
    }
    for (text, name) in [
        ("use std::time::{Duration, Instant};", "Instant"),
        ("fn f() { Clock::WALL.now(); }", "WALL"),
        ("struct Task(virtio_queue::Queue);", "virtio_queue"),
        ("fn f() { std::thread::sleep(pause) }", "thread"),
    ] {
        assert_eq!(outside_world(text), [name.to_owned()].into(), "{text}");
    }
}

#[test]
fn the_runner_reads_the_time_only_from_a_clock() {
    let sources = sources();
    let readers = sources.iter().filter(|(_, text)| outside_world(text).contains("Instant"));
    let modules = BTreeSet::from_iter(readers.map(|(path, _)| first_word(path)));
    assert_eq!(modules, ["bench", "clock", "event_loop"].into());
}

/// The file that defines what `path` means in the file `from`. A path of another crate gives `from`.
fn resolve(files: &BTreeMap<Names, Paths>, from: &[String], path: &[String]) -> Names {
    let mut module = from.to_vec();
    for (at, name) in path.iter().enumerate() {
        let child = [&module[..], &path[at..=at]].concat();
        match name.as_str() {
            "crate" => module.clear(),
            "super" => _ = module.pop(),
            "self" => {}
            _ if files.contains_key(&child) => module = child,
            _ => {
                let exported = files.get(&module).and_then(|file| file.exported.get(name));
                // A macro is exported by its own name alone.
                return match exported.filter(|to| to[0] != *name) {
                    Some(to) => resolve(files, &module, &[to, &path[at + 1..]].concat()),
                    None => module,
                };
            }
        }
    }
    module
}

/// For each folder whose files and subfolders import each other in a circle, those that do.
/// `mod` stands for the folder's own file.
fn cycles(sources: &BTreeMap<String, String>) -> Vec<String> {
    let parse = |(path, text): (&String, &String)| {
        let mut paths = Paths::default();
        paths.visit_file(&syn::parse_file(text).unwrap_or_else(|error| panic!("{path}: {error}")));
        (path.split("::").filter(|&name| name != "mod").map(String::from).collect(), paths)
    };
    let files: BTreeMap<Names, Paths> = sources.iter().map(parse).collect();

    let mut imports: BTreeMap<String, BTreeSet<(String, String)>> = BTreeMap::new();
    for (from, paths) in &files {
        for to in paths.used.iter().map(|path| resolve(&files, from, path)).filter(|to| to != from)
        {
            let depth = from.iter().zip(&to).take_while(|(one, other)| one == other).count();
            let entry = |file: &Names| file.get(depth).map_or("mod".into(), String::clone);
            imports.entry(from[..depth].join("/")).or_default().insert((entry(from), entry(&to)));
        }
    }

    let cycle = |(folder, mut imports): (String, BTreeSet<(String, String)>)| {
        // An import can be in a cycle only if its source is imported and its target imports.
        loop {
            let before = imports.clone();
            imports.retain(|(from, to)| {
                before.iter().any(|it| it.1 == *from) && before.iter().any(|it| it.0 == *to)
            });
            if imports == before {
                break;
            }
        }
        let arrows: Vec<_> = imports.iter().map(|(from, to)| format!("{from} -> {to}")).collect();
        (!arrows.is_empty()).then(|| format!("src/{folder}: {}", arrows.join(", ")))
    };
    imports.into_iter().filter_map(cycle).collect()
}

#[test]
fn imports_run_one_way_inside_every_folder() {
    let cycles = cycles(&sources());
    assert!(cycles.is_empty(), "these import each other:\n{}", cycles.join("\n"));
}

#[test]
fn a_cycle_is_found_however_its_import_is_written() {
    let with = |text: &str| {
        let files = [
            ("a::mod", "pub use self::high::High; fn own() { high::run() }"),
            ("a::high", "use super::low::Low;"),
            ("a::low::mod", "pub use deep::Low;"),
            ("a::low::deep", text),
        ];
        cycles(&files.map(|(path, text)| (path.into(), text.into())).into())
    };
    for text in [
        "use super::super::high::High;",
        "use crate::a::{High as Other, low};",
        "use crate::a::high::*;",
        "fn f() -> Vec<crate::a::High> {}",
        "fn f() { assert!(crate::a::high::run()) }",
    ] {
        assert_eq!(with(text), ["src/a: high -> low, low -> high"], "{text}");
    }
    assert_eq!(with("use crate::a::own;"), ["src/a: high -> low, low -> mod, mod -> high"]);
    assert_eq!(with("pub(in crate::a) struct Low; mod tests { use crate::a::High; }"), [""; 0]);
}
