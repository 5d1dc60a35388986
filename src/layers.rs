//! Checks that the crate's top-level modules import only downwards, so that they form no cycle.

use std::path::Path;

use walkdir::WalkDir;

/// A module may import only those on later lines.
const LAYERS: &[&[&str]] = &[
    &["cli"],
    &["api"],
    &["node", "ui", "torrent"],
    &["rules", "maintenance", "harvest"],
    &["deliveries"],
    &["licensing"],
    &["publishing", "downloads", "library", "oai"],
    &["subscriptions", "public_tracker", "status"],
    &["search", "transfers", "mail"],
    &["overlay", "checksums"],
    &["membership"],
    &["home"],
    &["completion", "listener"],
    &["error", "magnet", "remarks"],
];

/// How the names of test files and folders end. Those may use any module.
const TEST_CODE: [&str; 4] = ["tests", "trials", "fuzzing", "layers"];

fn layer_of(module: &str) -> Option<usize> {
    LAYERS.iter().position(|layer| layer.contains(&module))
}

/// The first segment of every `crate::` path outside comments and the file's test module.
fn imports(source: &str) -> Vec<String> {
    let lines = source.lines().take_while(|line| *line != "mod tests {");
    let code: String = lines.filter(|line| !line.trim_start().starts_with("//")).collect();
    let first_segment = |path: &str| -> String {
        path.trim_start().chars().take_while(|c| c.is_alphanumeric() || *c == '_').collect()
    };
    let mut modules = Vec::new();
    for path in code.split("crate::").skip(1) {
        match path.strip_prefix('{').and_then(|group| group.split_once('}')) {
            Some((group, _)) => modules.extend(group.split(',').map(first_segment)),
            None => modules.push(first_segment(path)),
        }
    }
    modules.retain(|module| !module.is_empty());
    modules
}

#[test]
fn every_module_imports_only_lower_layers() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let mut violations = Vec::new();
    for entry in WalkDir::new(&root) {
        let path = entry.unwrap().into_path();
        if path.extension().is_none_or(|extension| extension != "rs") {
            continue;
        }
        let relative = path.strip_prefix(&root).unwrap().with_extension("");
        let segments: Vec<_> = relative.iter().map(|part| part.to_str().unwrap()).collect();
        let module = segments[0];
        let is_test =
            segments.iter().any(|segment| TEST_CODE.iter().any(|end| segment.ends_with(end)));
        if is_test || ["lib", "main"].contains(&module) {
            continue;
        }
        let own = layer_of(module).unwrap_or_else(|| panic!("add `{module}` to LAYERS"));
        for import in imports(&std::fs::read_to_string(&path).unwrap()) {
            if import != module && layer_of(&import).is_none_or(|layer| layer <= own) {
                violations.push(format!("{} imports crate::{import}", relative.display()));
            }
        }
    }
    assert!(violations.is_empty(), "{violations:#?}");
}

#[test]
fn imports_are_found_in_code_and_not_in_comments_or_tests() {
    let source =
        "use crate::{home, ui};\n// crate::cli\nlet a = crate::node::f();\nmod tests {\ncrate::api";
    assert_eq!(imports(source), ["home", "ui", "node"]);
}
