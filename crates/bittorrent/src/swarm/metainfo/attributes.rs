//! What a package has besides its bytes: modification times, executable bits, empty folders and
//! symbolic links.
//!
//! They are one entry of the info dictionary, which other clients ignore. A link can only name
//! something inside its package.

use std::path::{Component, Path, PathBuf};

use super::names::NameMap;
use super::{MAX_FILES, MetainfoError, valid_name};
use crate::bencode::{Value, put_bytes};

/// The entry's key. It sorts before every other.
pub const ATTRIBUTES_KEY: &str = "axep attributes";

/// The attributes of a torrent's files, and its entries that are not files.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Attributes {
    /// One for each of [`Metainfo::files`](super::Metainfo::files).
    pub files: Vec<FileAttributes>,
    /// Their paths start with the torrent's name.
    pub empty_folders: Vec<PathBuf>,
    /// The symbolic links.
    pub links: Vec<Symlink>,
}

/// The attributes of one file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FileAttributes {
    /// Nanoseconds since 1970.
    pub modified: i64,
    /// Whether its owner may execute it.
    pub is_executable: bool,
}

/// A symbolic link.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Symlink {
    /// Starts with the torrent's name.
    pub path: PathBuf,
    /// Relative to the link's folder.
    pub target: PathBuf,
}

impl Symlink {
    /// Whether the target is sure to be inside the package, whatever other links that has.
    ///
    /// A `..` after a name is not, because that name may be a link to another depth.
    pub(crate) fn stays_inside(&self) -> bool {
        let parts = || self.target.components().filter(|part| *part != Component::CurDir);
        let ups = parts().take_while(|part| *part == Component::ParentDir).count();
        !self.target.as_os_str().is_empty()
            && ups + 2 <= self.path.iter().count()
            && parts().skip(ups).all(|part| matches!(part, Component::Normal(_)))
    }
}

/// The components of a path, joined by `/` on every system.
pub fn portable(path: &Path) -> String {
    Vec::from_iter(path.iter().map(|name| name.to_string_lossy())).join("/")
}

impl Attributes {
    /// The key and the value for the info dictionary.
    pub(crate) fn encode(&self) -> Vec<u8> {
        let inner = |path: &Path| portable(&PathBuf::from_iter(path.iter().skip(1)));
        let mut out = Vec::new();
        put_bytes(&mut out, ATTRIBUTES_KEY.as_bytes());
        out.extend(b"d10:executablel");
        for (index, _) in self.files.iter().enumerate().filter(|(_, file)| file.is_executable) {
            out.extend(format!("i{index}e").bytes());
        }
        out.extend(b"e7:foldersl");
        for folder in &self.empty_folders {
            put_bytes(&mut out, inner(folder).as_bytes());
        }
        out.extend(b"e5:linksl");
        for link in &self.links {
            out.extend(b"d4:path");
            put_bytes(&mut out, inner(&link.path).as_bytes());
            out.extend(b"6:target");
            put_bytes(&mut out, portable(&link.target).as_bytes());
            out.push(b'e');
        }
        out.extend(b"e5:times");
        let times = self.files.iter().flat_map(|file| file.modified.to_be_bytes());
        put_bytes(&mut out, &Vec::from_iter(times));
        out.push(b'e');
        out
    }

    /// The paths of the empty folders and the links.
    pub fn other_paths(&self) -> impl Iterator<Item = &Path> {
        let links = self.links.iter().map(|link| &link.path);
        self.empty_folders.iter().chain(links).map(PathBuf::as_path)
    }

    /// Whether the two differ in nothing but modification times.
    pub(crate) fn has_structure_of(&self, other: &Self) -> bool {
        let is_executable = |file: &FileAttributes| file.is_executable;
        self.files.iter().map(is_executable).eq(other.files.iter().map(is_executable))
            && self.empty_folders == other.empty_folders
            && self.links == other.links
    }
}

/// [`Attributes`] under their published paths, which are separated by `/`.
pub(super) struct ListedAttributes {
    files: Vec<FileAttributes>,
    empty_folders: Vec<String>,
    /// The path and the target of each.
    links: Vec<(String, String)>,
}

impl ListedAttributes {
    /// Reads the entry's value in the torrent `name`, which has `files` files.
    pub fn decode(value: Value<'_>, name: &str, files: usize) -> Result<Self, MetainfoError> {
        let malformed = || MetainfoError::Field(ATTRIBUTES_KEY);
        let list = |key| value.get(key).and_then(Value::list).ok_or_else(malformed);
        let names = |value: Option<Value<'_>>, also_allowed: &[&str]| {
            let text = value.and_then(Value::bytes).ok_or_else(malformed)?;
            let names = text.split(|byte| *byte == b'/');
            for name in names.filter(|name| !also_allowed.iter().any(|it| it.as_bytes() == *name)) {
                valid_name(name)?;
            }
            Ok::<_, MetainfoError>(String::from_utf8_lossy(text).into_owned())
        };
        let path = |value| names(value, &[]).map(|inner| format!("{name}/{inner}"));
        let times = value.get("times").and_then(Value::bytes).map(<[u8]>::as_chunks);
        let times = times.filter(|(times, rest)| times.len() == files && rest.is_empty());
        let file =
            |time: &_| FileAttributes { modified: i64::from_be_bytes(*time), is_executable: false };
        let mut files = Vec::from_iter(times.ok_or_else(malformed)?.0.iter().map(file));
        for index in list("executable")? {
            let file = index.int::<usize>().and_then(|index| files.get_mut(index));
            file.ok_or_else(malformed)?.is_executable = true;
        }
        if list("folders")?.count() + list("links")?.count() > MAX_FILES {
            return Err(MetainfoError::TooLarge);
        }
        let empty_folders = list("folders")?.map(Some).map(path).collect::<Result<_, _>>()?;
        let mut links = Vec::new();
        for entry in list("links")? {
            links.push((path(entry.get("path"))?, names(entry.get("target"), &[".", ".."])?));
        }
        Ok(Self { files, empty_folders, links })
    }

    pub fn other_paths(&self) -> impl Iterator<Item = &str> {
        self.empty_folders.iter().chain(self.links.iter().map(|(path, _)| path)).map(String::as_str)
    }

    /// Gives the paths their local form, and checks that no link leads outside.
    pub fn localize(self, names: &NameMap) -> Result<Attributes, MetainfoError> {
        let link = |(path, target): &(String, String)| {
            let link = Symlink { path: names.path(path), target: names.link_target(path, target) };
            if link.stays_inside() {
                Ok(link)
            } else {
                Err(MetainfoError::LinkLeadsOutside(link.path))
            }
        };
        Ok(Attributes {
            empty_folders: self.empty_folders.iter().map(|path| names.path(path)).collect(),
            links: self.links.iter().map(link).collect::<Result<_, _>>()?,
            files: self.files,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::swarm::Metainfo;

    fn parse(links: &[(&str, &str)]) -> Result<Metainfo, MetainfoError> {
        let string = |text: &str| format!("{}:{text}", text.len());
        let link = |(path, target): &(&str, &str)| {
            format!("d4:path{}6:target{}e", string(path), string(target))
        };
        let info = format!(
            "d15:axep attributesd10:executableli0ee7:foldersl5:emptye5:linksl{}e5:times8:00000000e\
             5:filesld6:lengthi0e4:pathl3:sub4:fileeee4:name3:top12:piece lengthi16384e6:pieces0:e",
            String::from_iter(links.iter().map(link))
        );
        Metainfo::from_info(info.into())
    }

    #[test]
    fn attributes_are_written_as_they_were_read() {
        let metainfo = parse(&[("sub/up", "../empty"), ("here", ".")]).unwrap();
        let attributes = metainfo.attributes().unwrap();
        assert!(attributes.files[0].is_executable);
        assert_eq!(attributes.empty_folders, [Path::new("top/empty")]);
        assert!(metainfo.info_bytes()[1..].starts_with(&attributes.encode()));
    }

    #[test]
    fn no_link_or_chain_of_links_can_lead_outside() {
        for links in [
            &[("a", "..")][..],
            &[("sub/a", "../../top")],
            &[("a", "/etc")],
            &[("a", "")],
            &[("a", "."), ("b", "a/..")],
            &[("a", "."), ("a/b", "../x")],
            &[("sub", "empty")],
            &[("empty/a", "x")],
            &[("../a", "x")],
        ] {
            assert!(parse(links).is_err(), "{links:?}");
        }
    }
}
