//! The data path's folders use only those of the layers below, in the order that its `lib.rs` lists them.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

fn files(path: PathBuf) -> Vec<PathBuf> {
    match path.read_dir() {
        Ok(entries) => entries.flat_map(|entry| files(entry.unwrap().path())).collect(),
        Err(_) => vec![path],
    }
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|letter: char| !letter.is_alphanumeric() && letter != '_').filter(|word| !word.is_empty())
}

/// Counted from the top, by the name of each module, and of each item that the crate exports from one.
fn depths(lib: &str) -> BTreeMap<&str, usize> {
    let mut depths = BTreeMap::new();
    for (depth, paragraph) in lib.split("\n\n").enumerate() {
        let modules = paragraph.lines().filter_map(|line| line.strip_prefix("pub mod "));
        depths.extend(modules.flat_map(words).map(|module| (module, depth)));
    }
    for export in lib.split("pub use ").skip(1) {
        let depth = depths[words(export).next().unwrap()];
        words(export).for_each(|name| _ = depths.entry(name).or_insert(depth));
    }
    depths
}

#[test]
fn no_layer_uses_one_above_it() {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("datapath/src");
    let lib = std::fs::read_to_string(source.join("lib.rs")).unwrap();
    let (depths, mut uses) = (depths(&lib), 0);
    for file in files(source.clone()).into_iter().filter(|file| !file.ends_with("lib.rs")) {
        let own = depths[words(file.strip_prefix(&source).unwrap().to_str().unwrap()).next().unwrap()];
        for path in std::fs::read_to_string(&file).unwrap().split("crate::").skip(1) {
            let end = if path.starts_with('{') {
                path.find('}')
            } else {
                path.find([':', ';', ' ', ')', '>', ','])
            };
            for name in words(&path[..end.unwrap()]) {
                assert!(depths[name] >= own, "{} uses {name}", file.display());
                uses += 1;
            }
        }
    }
    assert!(uses > 100);
}
