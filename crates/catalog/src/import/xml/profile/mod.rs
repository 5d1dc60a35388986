//! Profiles: how the records of an XML vocabulary become objects, with their fields, files and grants.
//!
//! A document is streamed, and one record at a time is held as a `tree`. A profile's `file` has an
//! `expression` for each field, which `evaluate` works out on that tree. The profiles of the trades' formats
//! are in this crate's folder `profiles`, in the same form that a user writes.

mod evaluate;
mod expression;
mod file;
mod tree;

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, LazyLock};

use axep_core::object::{Grant, parse_exclusive};
use evaluate::{Evaluator, Item, TooComplex};
use expression::Expression;
pub use tree::Tree;

use super::parser::Tag;
use super::record::XmlRecord;

/// The most objects in one record, and the most bytes in all their fields and grants.
const MAX_OBJECTS: usize = 10_000;
const MAX_OUTPUT_BYTES: usize = 32 << 20;

/// The profiles that come with axep, each under the name that `--profile` takes.
pub const BUILT_IN: [(&str, &str); 6] = [
    ("ddex", include_str!("../../../../profiles/ddex.toml")),
    ("onix", include_str!("../../../../profiles/onix.toml")),
    ("pbcore", include_str!("../../../../profiles/pbcore.toml")),
    ("ebucore", include_str!("../../../../profiles/ebucore.toml")),
    ("marcxml", include_str!("../../../../profiles/marcxml.toml")),
    ("mods", include_str!("../../../../profiles/mods.toml")),
];

/// How the records of one XML vocabulary are read.
#[derive(Debug)]
pub struct Profile {
    /// The format's name, for messages.
    pub name: String,
    /// Names of elements, in lower case like all that follow.
    records: Vec<String>,
    namespaces: Vec<String>,
    roots: Vec<String>,
    first_children: Vec<String>,
    headers: Vec<String>,
    pub(super) has_html_entities: bool,
    pub(super) aliases: HashMap<String, String>,
    variables: Vec<Expression>,
    objects: Vec<Section>,
}

/// One kind of object, or of grant.
#[derive(Debug)]
struct Section {
    each: Expression,
    variables: Vec<Expression>,
    fields: Vec<(String, Expression)>,
    deleted: Option<Expression>,
    has_grants: Option<Expression>,
    grants: Vec<Section>,
}

fn is_among(names: &[String], name: &str) -> bool {
    names.iter().any(|known| known.eq_ignore_ascii_case(name))
}

impl Profile {
    /// The profiles that are tried on every XML file.
    pub fn built_in() -> &'static [Arc<Self>] {
        static PARSED: LazyLock<Vec<Arc<Profile>>> = LazyLock::new(|| {
            BUILT_IN
                .iter()
                .filter_map(|(_, text)| Profile::parse(text).ok().map(Arc::new))
                .collect()
        });
        &PARSED
    }

    /// The same profile, for a record in any namespace and under any root.
    pub fn for_any_document(self) -> Self {
        Self { namespaces: Vec::new(), roots: Vec::new(), ..self }
    }

    /// Whether a document with this root has this vocabulary, even if it has no record.
    pub(super) fn is_root(&self, root: &str) -> bool {
        is_among(&self.roots, root)
    }

    fn has_element(&self, tag: &Tag, root: &str) -> bool {
        let namespace = tag.foreign_namespace.to_lowercase();
        self.namespaces.is_empty() && self.roots.is_empty()
            || self.is_root(root)
            || self.namespaces.iter().any(|known| namespace.contains(known))
    }

    pub(super) fn is_record(&self, tag: &Tag, root: &str) -> bool {
        is_among(&self.records, &tag.name) && self.has_element(tag, root)
    }

    pub(super) fn is_header(&self, tag: &Tag, root: &str) -> bool {
        is_among(&self.headers, &tag.name) && self.has_element(tag, root)
    }

    /// Whether this child shows its parent to be a record, although that has no namespace.
    pub(super) fn is_first_child(&self, tag: &Tag, parent: &str) -> bool {
        is_among(&self.first_children, &tag.name) && is_among(&self.records, parent)
    }

    /// The objects of one record, or why it is rejected.
    pub(super) fn objects(&self, record: &Tree, header: &Tree) -> Result<Vec<XmlRecord>, String> {
        self.evaluate(record, header)
            .map_err(|TooComplex| "the record has too many parts: split it".to_owned())
    }

    fn evaluate(&self, record: &Tree, header: &Tree) -> Result<Vec<XmlRecord>, TooComplex> {
        let root = Item::Element(record, 0);
        let mut evaluator = Evaluator::default();
        let header = (!header.elements.is_empty()).then_some(Item::Element(header, 0));
        evaluator.variables = vec![vec![root.clone()], Vec::from_iter(header)];
        define(&mut evaluator, &self.variables, &root)?;
        let mut objects = Vec::new();
        let mut bytes = 0;
        for section in &self.objects {
            section.for_each(&mut evaluator, &root, &mut |evaluator, item| {
                let object = section.object(evaluator, item)?;
                bytes += object.fields.values().flatten().map(String::len).sum::<usize>();
                objects.push(object);
                if objects.len() > MAX_OBJECTS || bytes > MAX_OUTPUT_BYTES {
                    Err(TooComplex)
                } else {
                    Ok(())
                }
            })?;
        }
        Ok(objects)
    }
}

fn define<'a>(
    evaluator: &mut Evaluator<'a>,
    variables: &[Expression],
    context: &Item<'a>,
) -> Result<(), TooComplex> {
    for variable in variables {
        let value = evaluator.items(variable, context)?;
        evaluator.variables.push(value);
    }
    Ok(())
}

type Visit<'v, 'a> = &'v mut dyn FnMut(&mut Evaluator<'a>, &Item<'a>) -> Result<(), TooComplex>;

impl Section {
    /// Calls `visit` for each of the section's items, with its variables in scope.
    fn for_each<'a>(
        &self,
        evaluator: &mut Evaluator<'a>,
        context: &Item<'a>,
        visit: Visit<'_, 'a>,
    ) -> Result<(), TooComplex> {
        let outer = evaluator.variables.len();
        for (item, position) in evaluator.items(&self.each, context)?.into_iter().zip(1u32..) {
            evaluator
                .variables
                .extend([vec![item.clone()], Vec::from_iter(Item::of(&position.to_string()))]);
            define(evaluator, &self.variables, &item)?;
            visit(evaluator, &item)?;
            evaluator.variables.truncate(outer);
        }
        Ok(())
    }

    fn fields<'a>(
        &self,
        evaluator: &Evaluator<'a>,
        item: &Item<'a>,
    ) -> Result<XmlRecord, TooComplex> {
        let mut record = XmlRecord { has_profile: true, ..XmlRecord::default() };
        for (name, expression) in &self.fields {
            let values = evaluator.texts(expression, item)?;
            if !values.is_empty() {
                record.add(name.clone(), values);
            }
        }
        Ok(record)
    }

    fn object<'a>(
        &self,
        evaluator: &mut Evaluator<'a>,
        item: &Item<'a>,
    ) -> Result<XmlRecord, TooComplex> {
        let mut record = self.fields(evaluator, item)?;
        let holds = |condition: &Option<Expression>| {
            condition.as_ref().map_or(Ok(false), |it| evaluator.holds(it, item))
        };
        let has_grants = holds(&self.has_grants)?;
        if holds(&self.deleted)? {
            record.identifier = record.first("identifier");
            record.is_deleted = true;
            record.rejection = record
                .identifier
                .is_none()
                .then(|| "it deletes a record, and has no identifier".into());
        }
        let mut grants = Vec::new();
        for section in &self.grants {
            section.for_each(evaluator, item, &mut |evaluator, item| {
                grants.extend(grants_of(&section.fields(evaluator, item)?)?);
                if grants.len() > MAX_OBJECTS { Err(TooComplex) } else { Ok(()) }
            })?;
        }
        let mut seen = HashSet::new();
        grants.retain(|grant| seen.insert(grant.to_string()));
        if has_grants || !grants.is_empty() {
            record.add("grants".into(), serde_json::to_string(&grants));
        }
        Ok(record)
    }
}

/// The most actions and territories of one grant. The world has 250 countries.
const MAX_ACTIONS: usize = 50;
const MAX_TERRITORIES: usize = 1000;

/// One grant for each action.
fn grants_of(parts: &XmlRecord) -> Result<Vec<Grant>, TooComplex> {
    let all = |part: &str| parts.fields.get(part).map_or(&[][..], Vec::as_slice);
    if all("action").len() > MAX_ACTIONS || all("territory").len() > MAX_TERRITORIES {
        return Err(TooComplex);
    }
    let grant = |action: &String| {
        let mut grant = Grant::default();
        grant.action = action.clone();
        grant.price = parts.first("price");
        grant.currency = grant.price.as_ref().and(parts.first("currency"));
        grant.territory = all("territory").to_vec();
        (grant.from, grant.until) = (parts.first("from"), parts.first("until"));
        grant.exclusive =
            parts.first("exclusive").and_then(|text| parse_exclusive(&text)) == Some(true);
        grant
    };
    Ok(all("action").iter().map(grant).collect())
}
