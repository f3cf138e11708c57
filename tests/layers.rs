//! A module imports only from its own layer or below, and never in a circle.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

const LAYERS: [&[&str]; 6] = [
    &[
        "blocking",
        "json",
        "log_limit",
        "memo",
        "scratch",
        "pattern",
        "spelling",
        "stream",
        "system",
    ],
    &["protocol"],
    &["buckets", "policy", "redact", "rules", "scrub"],
    &["config", "ledger", "pipeline", "queue", "upstream"],
    &[
        "admin",
        "config_fetch",
        "delivery",
        "health",
        "ingest",
        "processor",
    ],
    &["app", "cli", "internals", "lib", "main"],
];

fn source_below(path: &Path) -> std::io::Result<String> {
    if path.is_dir() {
        path.read_dir()?
            .map(|entry| source_below(&entry?.path()))
            .collect()
    } else {
        std::fs::read_to_string(path)
    }
}

#[test]
fn imports_follow_the_layers() -> std::io::Result<()> {
    let layer = |module: &str| {
        LAYERS
            .iter()
            .position(|layer| layer.contains(&module))
            .unwrap_or_else(|| panic!("{module} is on no layer"))
    };
    let mut imports = BTreeMap::new();
    for entry in Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("src")
        .read_dir()?
    {
        let path = entry?.path();
        let module = path
            .file_stem()
            .unwrap_or_default()
            .to_string_lossy()
            .into_owned();
        let source = source_below(&path)?;
        let names = source.split("crate::").skip(1).map(|rest| {
            rest.chars()
                .take_while(|c| c.is_ascii_lowercase() || *c == '_')
                .collect::<String>()
        });
        let used: BTreeSet<_> = names.filter(|name| *name != module).collect();
        for name in used.iter() {
            assert!(
                layer(name) <= layer(&module),
                "{module} imports {name} from above"
            );
        }
        imports.insert(module, used);
    }
    while let Some(leaf) = imports
        .iter()
        .find(|(_, used)| used.iter().all(|name| !imports.contains_key(name)))
        .map(|(name, _)| name.clone())
    {
        imports.remove(&leaf);
    }
    assert!(
        imports.is_empty(),
        "these import in a circle, or import from one: {:?}",
        imports.keys()
    );
    Ok(())
}
