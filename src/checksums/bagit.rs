//! The manifests and tag files of a bag (RFC 8493).

use super::Algorithm;

/// The file that makes a folder a bag.
pub const DECLARATION: &str = "bagit.txt";

/// The algorithm of a payload manifest or a tag manifest, if this names one.
#[cfg(feature = "full")]
pub fn manifest_algorithm(name: &str) -> Option<Algorithm> {
    let name = name.strip_prefix("tag").unwrap_or(name);
    Algorithm::named(name.strip_prefix("manifest-")?.strip_suffix(".txt")?)
}

/// The paths and checksums in a manifest. An error is the number of a malformed line.
#[cfg(feature = "full")]
pub fn parse_manifest(text: &str) -> Result<Vec<(String, String)>, usize> {
    let text = text.replace("\r\n", "\n");
    let lines = (1..).zip(text.split(['\n', '\r'])).filter(|(_, line)| !line.trim().is_empty());
    let entry = |(number, line): (usize, &str)| {
        let (checksum, path) = line.trim().split_once([' ', '\t']).ok_or(number)?;
        // `md5sum` marks a file that it has read as binary with a star.
        let path =
            path.trim_start_matches([' ', '\t']).trim_start_matches('*').trim_start_matches("./");
        let escapes = [("%0A", "\n"), ("%0a", "\n"), ("%0D", "\r"), ("%0d", "\r"), ("%25", "%")];
        let path =
            escapes.iter().fold(path.to_owned(), |path, (code, plain)| path.replace(code, plain));
        Ok((path, checksum.to_owned()))
    };
    lines.map(entry).collect()
}

/// A manifest of the files in `data`, given each file's path there and its checksum.
pub fn manifest<'a>(files: impl Iterator<Item = (&'a str, &'a str)>) -> String {
    let line = |(path, checksum): (&str, &str)| {
        // The RFC escapes every %, but common tools do not read that, so only an ambiguous one is.
        let is_ambiguous =
            ["%0a", "%0d", "%25"].iter().any(|code| path.to_lowercase().contains(code));
        let path = if is_ambiguous { &path.replace('%', "%25") } else { path };
        format!("{checksum}  data/{}\n", path.replace('\n', "%0A").replace('\r', "%0D"))
    };
    files.map(line).collect()
}

/// The names and texts of all files of a bag outside `data`, with its declaration last.
pub fn tag_files(manifest: String, info: &[(&str, String)]) -> Vec<(&'static str, String)> {
    let info = info.iter().map(|(label, value)| format!("{label}: {value}\n")).collect();
    let declaration = "BagIt-Version: 1.0\nTag-File-Character-Encoding: UTF-8\n".to_owned();
    let mut files =
        vec![("manifest-sha256.txt", manifest), ("bag-info.txt", info), (DECLARATION, declaration)];
    let line = |(name, text): &(&str, String)| {
        format!("{}  {name}\n", Algorithm::Sha256.of(text.as_bytes()))
    };
    files.insert(0, ("tagmanifest-sha256.txt", files.iter().map(line).collect()));
    files
}

#[cfg(all(test, feature = "full"))]
mod tests {
    use super::*;

    #[test]
    fn a_manifest_reads_back_whatever_its_paths_and_line_ends() {
        let paths = ["a b", "100%", "%0A", "two\nlines", "%25"];
        let text = manifest(paths.iter().map(|path| (*path, "ff")));
        let expected = paths.map(|path| (format!("data/{path}"), "ff".to_owned()));
        for end in ["\n", "\r\n", "\r", " \n"] {
            assert_eq!(parse_manifest(&text.replace('\n', end)).unwrap(), expected);
        }
        assert_eq!(parse_manifest("ff *./data/a\n\nff\n"), Err(3));
    }
}
