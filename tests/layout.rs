//! The boundaries of the code that the compiler does not hold by itself.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use hitgate_core::cache::Reason;
use strum::VariantArray;

const CRATES_WITHOUT_IO: [&str; 4] = ["wire", "core", "wccp", "replay"];

/// For each top-level module, those that it names.
type Imports = BTreeMap<String, BTreeSet<String>>;

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

/// The Rust files under `path`, less tests and fuzz checks, which may use anything.
fn product_files(path: &Path) -> Vec<PathBuf> {
    if matches!(path.file_stem().and_then(|stem| stem.to_str()), Some("tests" | "fuzzing")) {
        return Vec::new();
    }
    if path.is_dir() {
        return fs::read_dir(path).unwrap().flat_map(|entry| product_files(&entry.unwrap().path())).collect();
    }
    path.extension().filter(|&extension| extension == "rs").map(|_| path.to_owned()).into_iter().collect()
}

/// The first segment of each path that follows `prefix`, as in `crate::a::B` and `crate::{a, b::C}`.
fn names_after(prefix: &str, source: &str) -> BTreeSet<String> {
    let word = |text: &str| -> String {
        text.trim_start().chars().take_while(|&letter| letter.is_alphanumeric() || letter == '_').collect()
    };
    let mut names = BTreeSet::new();
    for rest in source.split(prefix).skip(1) {
        match rest.strip_prefix('{') {
            Some(list) => names.extend(list.split(';').next().unwrap().split(',').map(word)),
            None => _ = names.insert(word(rest)),
        }
    }
    names
}

fn imports(source_dir: &Path) -> Imports {
    // Some crates name a module's items through their root, as in `pub use frame::Frame`.
    let crate_root = fs::read_to_string(source_dir.join("lib.rs")).unwrap();
    let mut exporters = BTreeMap::new();
    for line in crate_root.split(';').filter_map(|item| item.split_once("use ")) {
        if let Some((module, _)) = line.1.trim_start_matches("self::").split_once("::") {
            for name in names_after(&format!("{module}::"), line.1) {
                exporters.insert(name, module.to_owned());
            }
        }
    }
    let mut imports = Imports::new();
    for file in product_files(source_dir) {
        let relative = file.strip_prefix(source_dir).unwrap();
        let module = Path::new(relative.iter().next().unwrap()).file_stem().unwrap().to_str().unwrap();
        let text = fs::read_to_string(&file).unwrap();
        let product = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
        let code: Vec<&str> = product.lines().filter(|line| !line.trim_start().starts_with("//")).collect();
        let depth = relative.iter().count() - usize::from(relative.ends_with("mod.rs"));
        for prefix in ["crate::".to_owned(), "super::".repeat(depth)] {
            for name in names_after(&prefix, &code.join("\n")) {
                let other = exporters.get(&name).cloned().unwrap_or(name);
                if other != module {
                    imports.entry(module.to_owned()).or_default().insert(other);
                }
            }
        }
    }
    imports
}

/// What is left once every module that is on no ring, and between none, has been taken away.
fn rings(mut imports: Imports) -> Imports {
    loop {
        let before = imports.clone();
        imports.retain(|module, named| {
            named.retain(|other| before.contains_key(other));
            !named.is_empty() && before.values().any(|names| names.contains(module))
        });
        if imports == before {
            return imports;
        }
    }
}

#[test]
fn no_top_level_modules_import_each_other() {
    let inner = CRATES_WITHOUT_IO.map(|name| format!("crates/{name}/src"));
    for folder in inner.iter().map(String::as_str).chain(["src", "testbed/src"]) {
        let imports = imports(&root().join(folder));
        assert!(!imports.is_empty(), "no import was found in {folder}");
        assert_eq!(rings(imports), Imports::new(), "in {folder}");
    }
}

#[test]
fn a_ring_is_found_however_its_imports_are_written() {
    let folder = tempfile::tempdir().unwrap();
    fs::create_dir(folder.path().join("c")).unwrap();
    for (name, text) in [
        ("lib.rs", "pub use a::{Other, Item};"),
        ("a.rs", "use crate::{b::B, d};"),
        ("b.rs", "fn f() { super::c::f() }"),
        ("c/mod.rs", ""),
        ("c/inner.rs", "use super::super::Item;"),
        ("d.rs", "// crate::a"),
    ] {
        fs::write(folder.path().join(name), text).unwrap();
    }
    assert_eq!(rings(imports(folder.path())).into_keys().collect::<Vec<_>>(), ["a", "b", "c"]);
}

#[test]
fn tokio_is_not_under_the_crates_without_io() {
    for name in CRATES_WITHOUT_IO {
        let mut tree = Command::new(env!("CARGO"));
        tree.args(["tree", "--offline", "--prefix", "none", "--package", &format!("hitgate-{name}")]);
        let output = tree.current_dir(root()).output().unwrap();
        let packages = String::from_utf8(output.stdout).unwrap();
        assert!(packages.contains("thiserror"), "{}", String::from_utf8_lossy(&output.stderr));
        assert!(!packages.contains("tokio"), "{packages}");
    }
}

#[test]
fn the_maps_of_the_code_name_only_files_that_exist() {
    for page in ["docs/background/architecture.md", "docs/background/papers.md", "CONTRIBUTING.md"] {
        let text = fs::read_to_string(root().join(page)).unwrap().replace("```", "");
        let is_path = |span: &&str| span.contains('/') && !span.contains(' ');
        let paths: Vec<&str> = text.split('`').skip(1).step_by(2).filter(is_path).collect();
        assert!(paths.len() > 5, "{page}");
        for path in paths {
            assert!(root().join(path).exists(), "{page} names {path}");
        }
    }
}

#[test]
fn the_manual_has_the_reasons_of_the_rule_in_their_order() {
    let manual = fs::read_to_string(root().join("docs/reference/cache.md")).unwrap();
    let rows = manual.lines().filter_map(|line| {
        let [_, _, reason, outcome, ..] = line.split('|').map(str::trim).collect::<Vec<_>>()[..] else {
            return None;
        };
        Some((
            reason.strip_prefix('`')?.trim_end_matches('`'),
            outcome.strip_prefix('`')?.trim_end_matches('`'),
        ))
    });
    let reasons = Reason::VARIANTS.iter().map(|&reason| (reason.into(), reason.outcome().into()));
    assert_eq!(rows.collect::<Vec<_>>(), reasons.collect::<Vec<(&str, &str)>>());
}
