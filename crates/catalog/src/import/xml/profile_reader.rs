//! Reads the records of a document that fit a profile.

use std::collections::VecDeque;
use std::io::Read;
use std::sync::Arc;

use super::parser::{Tag, XmlParser, XmlResult};
use super::profile::{Profile, Tree};
use super::record::XmlRecord;
use crate::values::{ContentFiles, ImportOptions};

/// The names under which a profile gives files.
const FILE_FIELDS: [&str; 3] = ["file", "thumbnail", "preview"];

pub struct ProfileReader {
    profiles: Vec<Arc<Profile>>,
    files: ContentFiles,
    header: Tree,
    /// The further objects of the last record.
    pub pending: VecDeque<XmlRecord>,
    /// Whether a record has named files of which none is there.
    pub lacks_files: bool,
}

impl ProfileReader {
    pub fn new(options: &ImportOptions) -> Self {
        let profiles =
            options.profile.clone().map_or_else(|| Profile::built_in().to_vec(), |it| vec![it]);
        Self {
            profiles,
            files: options.files.clone(),
            header: Tree::default(),
            pending: VecDeque::new(),
            lacks_files: false,
        }
    }

    /// Whether a document with this root is a catalogue, even without a record.
    pub fn knows_root(&self, root: &str) -> bool {
        self.profiles.iter().any(|profile| profile.is_root(root))
    }

    /// Reads the record that `tag` starts or belongs to, if there is one, and returns its format's name.
    /// Its first object goes `into` this.
    pub fn read(
        &mut self,
        parser: &mut XmlParser<impl Read>,
        tag: &Tag,
        root: &str,
        into: &mut XmlRecord,
    ) -> XmlResult<Option<String>> {
        let parent = parser.parent();
        let fits = |it: &&Arc<Profile>| {
            it.is_record(tag, root) || it.is_header(tag, root) || it.is_first_child(tag, parent)
        };
        let Some(profile) = self.profiles.iter().find(fits).cloned() else { return Ok(None) };
        let is_inside = profile.is_first_child(tag, parent);
        let open = is_inside
            .then(|| Tag::named(parent, tag.line))
            .into_iter()
            .chain([tag.clone()])
            .collect();
        parser.has_html_entities = profile.has_html_entities;
        let tree = Tree::read(parser, open, &profile.aliases)?;
        if profile.is_header(tag, root) {
            self.header = tree;
            return Ok(None);
        }
        // The parser has rejected a record whose tree is empty.
        let objects = if tree.elements.is_empty() {
            Ok(Vec::new())
        } else {
            profile.objects(&tree, &self.header)
        };
        let mut objects = objects.unwrap_or_else(|cause| {
            parser.reject_record(cause);
            Vec::new()
        });
        self.drop_absent_files(&mut objects);
        for object in &mut objects {
            object.line = into.line;
            restrict(object, &tree);
        }
        self.pending = objects.into();
        match self.pending.pop_front() {
            Some(first) => {
                *into = XmlRecord { is_deleted: into.is_deleted || first.is_deleted, ..first }
            }
            None => parser.reject_record(format!(
                "it describes nothing that the profile {} reads",
                profile.name
            )),
        }
        Ok(Some(profile.name.clone()))
    }

    /// A message often comes without its files, and is then only metadata. If some are there, a missing
    /// one is an error.
    fn drop_absent_files(&mut self, objects: &mut [XmlRecord]) {
        for name in FILE_FIELDS {
            let mut named = objects.iter().filter_map(|object| object.first(name)).peekable();
            let is_absent = match &self.files {
                ContentFiles::In(dir) if dir.is_dir() => {
                    let is_absent = named.peek().is_some()
                        && !named.any(|file| dir.join(file.replace('\\', "/")).exists());
                    self.lacks_files |= is_absent && name == "file";
                    is_absent
                }
                _ => name != "file",
            };
            if is_absent {
                objects.iter_mut().for_each(|object| drop(object.fields.remove(name)));
            }
        }
    }
}

/// A `<to>` or a `<licensed>` directly inside a record narrows the audience, as in any other format.
fn restrict(object: &mut XmlRecord, tree: &Tree) {
    for child in tree.children(0) {
        let name = &tree.elements[child].name;
        if name == "to" || name == "licensed" {
            let mut inner = tree.children(child).peekable();
            let own = inner.peek().is_none().then_some(child);
            object.add(name.clone(), inner.chain(own).map(|element| tree.text(element).to_owned()));
        }
    }
}
