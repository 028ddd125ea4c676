//! The source is laid out as docs/architecture.md says.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

const PAGE: &str = include_str!("../docs/architecture.md");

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
