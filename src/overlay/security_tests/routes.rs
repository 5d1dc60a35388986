//! The HTTP routes that the source declares, since a router does not list its own.

use std::path::Path;

/// The path of each route in a folder of this package, with `x` for each parameter.
pub fn declared_in(folder: &str) -> Vec<String> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let mut paths = Vec::new();
    for file in walkdir::WalkDir::new(root.join(folder)).into_iter().map(Result::unwrap) {
        if file.path().extension().is_some_and(|extension| extension == "rs") {
            let source = std::fs::read_to_string(file.path()).unwrap();
            let arguments = source.split(".route(").skip(1).map(str::trim_start);
            let quoted = arguments.filter_map(|rest| rest.strip_prefix("\"/")?.split('"').next());
            paths.extend(quoted.map(filled_in));
        }
    }
    paths
}

fn filled_in(pattern: &str) -> String {
    let parts = pattern.split('/').map(|part| if part.starts_with('{') { "x" } else { part });
    parts.flat_map(|part| ["/", part]).collect()
}

/// Whether a request for `url` comes to the route `declared`.
pub fn reaches(url: &str, declared: &str) -> bool {
    let url: url::Url = url.parse().unwrap();
    let asked = url.path().split('/');
    let declared = declared.split('/');
    asked.clone().count() == declared.clone().count()
        && asked.zip(declared).all(|(asked, declared)| declared == "x" || asked == declared)
}
