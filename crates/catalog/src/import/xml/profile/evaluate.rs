//! Evaluates a profile's expressions on one record, within a limit of work.

use std::cell::Cell;
use std::collections::HashSet;
use std::rc::Rc;

use super::expression::{Expression, Function};
use super::tree::Tree;

/// The work that one record may cause, in items and words of text.
const MAX_WORK: usize = 100_000_000;

/// The most items that one expression may give, and the most text that one function may.
const MAX_ITEMS: usize = 200_000;
const MAX_TEXT_BYTES: usize = 8 << 20;

/// An element, or text that is not blank.
#[derive(Clone)]
pub enum Item<'a> {
    Element(&'a Tree, usize),
    Text(Rc<str>),
}

/// A record has exceeded the limit.
pub struct TooComplex;

type Items<'a> = Result<Vec<Item<'a>>, TooComplex>;

impl Item<'_> {
    pub fn of(text: &str) -> Option<Self> {
        Some(text).filter(|text| !text.trim().is_empty()).map(|text| Self::Text(text.into()))
    }

    fn text(&self) -> &str {
        match self {
            Self::Element(tree, index) => tree.text(*index).trim(),
            Self::Text(text) => text,
        }
    }
}

/// The variables in scope, and the work that has been done.
#[derive(Default)]
pub struct Evaluator<'a> {
    pub variables: Vec<Vec<Item<'a>>>,
    work: Cell<usize>,
}

fn truth<'a>(holds: bool) -> Vec<Item<'a>> {
    Vec::from_iter(holds.then(|| Item::Text("true".into())))
}

impl<'a> Evaluator<'a> {
    fn spend(&self, work: usize) -> Result<(), TooComplex> {
        self.work.set(self.work.get().saturating_add(work));
        if self.work.get() > MAX_WORK { Err(TooComplex) } else { Ok(()) }
    }

    /// The distinct texts that an expression gives, each on one line.
    pub fn texts(
        &self,
        expression: &Expression,
        context: &Item<'a>,
    ) -> Result<Vec<String>, TooComplex> {
        let mut seen = HashSet::new();
        let mut texts = self.all_texts(expression, context)?;
        texts.retain(|text| seen.insert(text.clone()));
        Ok(texts)
    }

    fn all_texts(
        &self,
        expression: &Expression,
        context: &Item<'a>,
    ) -> Result<Vec<String>, TooComplex> {
        let items = self.items(expression, context)?;
        let bytes: usize = items.iter().map(|item| item.text().len()).sum();
        self.spend(if bytes > MAX_TEXT_BYTES { usize::MAX } else { bytes })?;
        let on_one_line = |item: &Item<'_>| match item {
            Item::Element(..) => Vec::from_iter(item.text().split_whitespace()).join(" "),
            Item::Text(text) => text.to_string(),
        };
        Ok(items.iter().map(on_one_line).filter(|text| !text.is_empty()).collect())
    }

    pub fn holds(&self, expression: &Expression, context: &Item<'a>) -> Result<bool, TooComplex> {
        Ok(!self.items(expression, context)?.is_empty())
    }

    pub fn items(&self, expression: &Expression, context: &Item<'a>) -> Items<'a> {
        let items = match expression {
            Expression::Literal(text) => vec![Item::Text(text.as_str().into())],
            Expression::Number(number) => Vec::from_iter(Item::of(&number.to_string())),
            Expression::Variable(index) => self.variables[*index].clone(),
            Expression::Context => vec![context.clone()],
            Expression::Parent
            | Expression::Child(_)
            | Expression::Attribute(_)
            | Expression::Subtree => self.axis(expression, context)?,
            Expression::Path(steps) => {
                let each = |items: Vec<Item<'a>>, step| {
                    self.chain(items.iter().map(|item| self.items(step, item)))
                };
                steps.iter().try_fold(vec![context.clone()], each)?
            }
            Expression::Filter(base, predicates) => {
                let filter = |items, predicate| self.filter(items, predicate);
                predicates.iter().try_fold(self.items(base, context)?, filter)?
            }
            Expression::Sequence(parts) => {
                self.chain(parts.iter().map(|part| self.items(part, context)))?
            }
            Expression::Equal(sides) | Expression::Unequal(sides) => {
                let (left, right) =
                    (self.items(&sides[0], context)?, self.items(&sides[1], context)?);
                let words: usize = left.iter().map(|item| 1 + item.text().len() / 64).sum();
                self.spend(words.saturating_mul(right.len()))?;
                let wanted = matches!(expression, Expression::Equal(_));
                truth(
                    left.iter().any(|one| {
                        right.iter().any(|other| (one.text() == other.text()) == wanted)
                    }),
                )
            }
            Expression::And(parts) => {
                let mut outcomes = parts.iter().map(|part| self.holds(part, context));
                truth(outcomes.find(|outcome| !matches!(outcome, Ok(true))).unwrap_or(Ok(true))?)
            }
            Expression::Or(parts) | Expression::Otherwise(parts) => {
                let mut outcomes = parts.iter().map(|part| self.items(part, context));
                let is_or = matches!(expression, Expression::Or(_));
                let counts = |items: &Vec<Item<'_>>| {
                    items.iter().any(|item| is_or || !item.text().is_empty())
                };
                outcomes
                    .find(|outcome| outcome.as_ref().map_or(true, counts))
                    .unwrap_or(Ok(Vec::new()))?
            }
            Expression::Call(function, arguments) => self.call(function, arguments, context)?,
        };
        self.spend(1 + items.len()).map(|()| items)
    }

    fn chain(&self, parts: impl Iterator<Item = Items<'a>>) -> Items<'a> {
        let mut all = Vec::new();
        for part in parts {
            all.extend(part?);
            if all.len() > MAX_ITEMS {
                return Err(TooComplex);
            }
        }
        Ok(all)
    }

    fn axis(&self, axis: &Expression, context: &Item<'a>) -> Items<'a> {
        let &Item::Element(tree, index) = context else { return Ok(Vec::new()) };
        let element = |index| Item::Element(tree, index);
        Ok(match axis {
            Expression::Child(name) => {
                self.spend(tree.children(index).count())?;
                let is_named = |child: &usize| {
                    name.as_ref().is_none_or(|name| tree.elements[*child].name == *name)
                };
                tree.children(index).filter(is_named).map(element).collect()
            }
            Expression::Attribute(name) => {
                let attributes = &tree.elements[index].attributes;
                self.spend(attributes.len())?;
                let named = attributes.iter().filter(|(known, _)| known.eq_ignore_ascii_case(name));
                named.filter_map(|(_, value)| Item::of(value.trim())).collect()
            }
            Expression::Parent => Vec::from_iter(tree.elements[index].parent.map(element)),
            _ => [index].into_iter().chain(tree.descendants(index)).map(element).collect(),
        })
    }

    fn filter(&self, items: Vec<Item<'a>>, predicate: &Expression) -> Items<'a> {
        if let Expression::Number(position) = predicate {
            return Ok(Vec::from_iter(
                position.checked_sub(1).and_then(|index| items.get(index).cloned()),
            ));
        }
        let kept = |item: Item<'a>| {
            self.holds(predicate, &item).map(|holds| holds.then_some(item)).transpose()
        };
        items.into_iter().filter_map(kept).collect()
    }

    fn call(&self, function: &Function, arguments: &[Expression], context: &Item<'a>) -> Items<'a> {
        let texts = || self.all_texts(&arguments[0], context);
        let each = |convert: &dyn Fn(&str) -> Option<String>| {
            Ok(texts()?.iter().filter_map(|text| convert(text)).collect())
        };
        let results: Vec<String> = match function {
            Function::Not => return Ok(truth(!self.holds(&arguments[0], context)?)),
            Function::Matches(pattern) => {
                return Ok(truth(texts()?.iter().any(|text| pattern.is_match(text))));
            }
            Function::Concat => {
                let first = |argument| {
                    Ok(self.all_texts(argument, context)?.into_iter().next().unwrap_or_default())
                };
                vec![arguments.iter().map(first).collect::<Result<_, _>>()?]
            }
            Function::Join(separator) => vec![texts()?.join(separator)],
            Function::Tokenize(pattern) => {
                let texts = texts()?;
                texts
                    .iter()
                    .flat_map(|text| pattern.split(text))
                    .take(MAX_ITEMS)
                    .map(str::to_owned)
                    .collect()
            }
            Function::LowerCase => each(&|text| Some(text.to_lowercase()))?,
            Function::Replace(pattern, with) => {
                each(&|text| Some(pattern.replace_all(text, with.as_str()).into()))?
            }
            Function::Lookup(table) => each(&|text| table.get(&text.to_lowercase()).cloned())?,
            Function::Seconds => each(&|text| seconds(text).map(|seconds| seconds.to_string()))?,
            Function::StripHtml => each(&|text| Some(strip_html(text)))?,
        };
        Ok(results.iter().filter_map(|text| Item::of(text)).collect())
    }
}

/// Reads `PT1H2M3.5S`, `1:02:03.5`, `2:03`, or a timecode, whose frames are dropped.
fn seconds(text: &str) -> Option<f64> {
    let number = |text: &str| text.trim().parse::<f64>().ok().filter(|it| (0.0..1e9).contains(it));
    let total = match text.strip_prefix('P').and_then(|rest| rest.split_once('T')) {
        Some((days, time)) => {
            let days = days.rsplit(['Y', 'M']).next()?;
            let parts = days.split_inclusive('D').chain(time.split_inclusive(['H', 'M', 'S']));
            let units = [('D', 86_400.0), ('H', 3600.0), ('M', 60.0), ('S', 1.0)];
            let part = |part: &str| {
                units
                    .iter()
                    .find_map(|(unit, size)| Some(number(part.strip_suffix(*unit)?)? * size))
            };
            parts.map(part).sum::<Option<f64>>()?
        }
        None => text
            .split([':', ';'])
            .take(3)
            .try_fold(0.0, |total, part| Some(total * 60.0 + number(part)?))?,
    };
    Some((total * 1000.0).round() / 1000.0).filter(|total| *total > 0.0)
}

/// The text of markup that has been escaped into an element.
fn strip_html(html: &str) -> String {
    let mut pieces = html.split('<');
    let mut text = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        match piece
            .split_once('>')
            .filter(|(tag, _)| tag.starts_with(|c: char| c.is_ascii_alphabetic() || c == '/'))
        {
            Some((tag, after)) => {
                let is_inline = ["a", "b", "i", "em", "strong", "span"]
                    .contains(&tag.trim_start_matches('/').split(' ').next().unwrap_or(tag));
                text.extend([if is_inline { "" } else { " " }, after]);
            }
            None => text.extend(["<", piece]),
        }
    }
    Vec::from_iter(html_escape::decode_html_entities(&text).split_whitespace()).join(" ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lengths_are_read_as_the_trades_write_them() {
        let texts =
            ["PT13M31S", "P0Y0M0DT1H0M2.5S", "48:46", "01:00:00;12", "90", "PT0S", "long", "PT1X"];
        let expected =
            [Some(811.0), Some(3602.5), Some(2926.0), Some(3600.0), Some(90.0), None, None, None];
        assert_eq!(texts.map(seconds), expected);
    }

    #[test]
    fn markup_becomes_its_text() {
        assert_eq!(
            strip_html("<p>A <b>tide</b>, 1 < 2</p><p>Caf&eacute;</p>"),
            "A tide, 1 < 2 Café"
        );
    }
}
