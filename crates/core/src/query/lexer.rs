//! Splits a text query into parentheses, keywords and complete conditions.

use super::codes::identifier_code;
use super::error::{QueryError, QueryProblem};
use super::limits::Budget;
use super::tree::{Query, QueryOperator};
use crate::object::{Grant, field_name, is_standard_field};

/// The spellings of the operators, longest first. They include unambiguous ones from other search
/// tools.
const OPERATORS: [(&str, QueryOperator); 16] = [
    (":<=", QueryOperator::AtMost),
    (":>=", QueryOperator::AtLeast),
    (":<", QueryOperator::Less),
    (":>", QueryOperator::Greater),
    (":=", QueryOperator::Equal),
    ("==", QueryOperator::Equal),
    ("!=", QueryOperator::NotEqual),
    ("<>", QueryOperator::NotEqual),
    ("^=", QueryOperator::StartsWith),
    ("<=", QueryOperator::AtMost),
    (">=", QueryOperator::AtLeast),
    (":", QueryOperator::Match),
    ("=", QueryOperator::Equal),
    ("~", QueryOperator::Contains),
    ("<", QueryOperator::Less),
    (">", QueryOperator::Greater),
];

/// Word processors and phones replace straight quotes with these.
const SMART_QUOTES: [char; 5] = ['“', '”', '„', '«', '»'];
const SINGLE_QUOTES: [char; 3] = ['\'', '‘', '’'];

#[derive(Debug, PartialEq)]
pub enum Token {
    Open,
    OpenGrant,
    Close,
    And,
    Or,
    Not,
    Term(Query),
    End,
}

/// A token, the text that it starts with, and that text's offset in bytes.
pub struct Lexeme<'a> {
    pub token: Token,
    pub word: &'a str,
    pub offset: usize,
}

pub struct Lexer<'a> {
    text: &'a str,
    offset: usize,
    budget: Budget,
    /// The number of parentheses that are open since `grant(`, including its own.
    grant_depth: usize,
}

impl<'a> Lexer<'a> {
    pub fn new(text: &'a str) -> Self {
        Self { text, offset: 0, budget: Budget::default(), grant_depth: 0 }
    }

    pub fn error(&self, offset: usize, problem: QueryProblem) -> QueryError {
        problem.at_column(self.text[..offset].chars().count() + 1)
    }

    fn rest(&self) -> &'a str {
        &self.text[self.offset..]
    }

    /// Inside a grant a comma separates terms, as it does where grants are typed.
    fn is_space(&self, c: char) -> bool {
        c.is_whitespace() || c == '\u{feff}' || (c == ',' && self.grant_depth > 0)
    }

    fn ends_word(&self, c: char) -> bool {
        self.is_space(c) || "()\"".contains(c) || SMART_QUOTES.contains(&c)
    }

    fn skip_space(&mut self) -> bool {
        let skipped =
            self.rest().len() - self.rest().trim_start_matches(|c| self.is_space(c)).len();
        self.offset += skipped;
        skipped > 0
    }

    fn eat(&mut self, expected: &str) -> bool {
        let found = self.rest().starts_with(expected);
        if found {
            self.offset += expected.len();
        }
        found
    }

    pub fn next(&mut self) -> Result<Lexeme<'a>, QueryError> {
        loop {
            self.skip_space();
            let offset = self.offset;
            if let Some(token) = self.token()? {
                if let Token::Term(term) = &token {
                    self.budget.spend(term).map_err(|problem| self.error(offset, problem))?;
                }
                return Ok(Lexeme {
                    token,
                    word: self.text[offset..self.offset].trim_end(),
                    offset,
                });
            }
        }
    }

    /// Reads one token. Returns `None` for loose punctuation, as in `Tom & Jerry`, which no word
    /// search could match.
    fn token(&mut self) -> Result<Option<Token>, QueryError> {
        let start = self.offset;
        if self.rest().is_empty() {
            return Ok(Some(Token::End));
        } else if self.eat("(") {
            self.grant_depth += usize::from(self.grant_depth > 0);
            return Ok(Some(Token::Open));
        } else if self.eat(")") {
            self.grant_depth = self.grant_depth.saturating_sub(1);
            return Ok(Some(Token::Close));
        } else if self.rest().starts_with("urn:axmedis:") {
            let value = self.bare_value();
            return self.term(Some("axoid"), QueryOperator::Equal, value, start, start).map(Some);
        }
        if self.is_at_identifier_uri() {
            let value = self.bare_value();
            return self.term(None, QueryOperator::Match, value, start, start).map(Some);
        }
        if let Some(text) = self.quoted()? {
            return match self.operator() {
                Some(operator) => self.condition(&text, operator, start).map(Some),
                None => self.term(None, QueryOperator::Match, &text, start, start).map(Some),
            };
        }
        let word = self.bare_name();
        if let Some(token) = self.word_before_colon(word, start) {
            return Ok(Some(token));
        }
        let foreign = |instead| Err(QueryProblem::ForeignOperator(word.into(), instead));
        let token = match (word.to_ascii_lowercase().as_str(), self.operator()) {
            ("", _) => Err(QueryProblem::MissingField),
            ("!", _) => foreign("NOT"),
            (name, _) if name.strip_prefix(['-', '!']).is_some_and(starts_with_letter) => {
                foreign("NOT")
            }
            ("-", None) if self.rest().starts_with(['(', '"']) && self.offset == start + 1 => {
                foreign("NOT")
            }
            (_, Some(operator)) => return self.condition(word, operator, start).map(Some),
            ("and" | "&&", _) => Ok(Token::And),
            ("or", _) => Ok(Token::Or),
            ("not", _) => Ok(Token::Not),
            ("|" | "||", _) => foreign("OR"),
            ("*", _) => Ok(Token::Term(Query::All)),
            ("grant", _) if self.rest().trim_start().starts_with('(') => self.open_grant(),
            (word, _) if has_inner_star(word) => Err(QueryProblem::InnerStar),
            _ => match Query::condition(None, QueryOperator::Match, word, self.grant_depth > 0) {
                Err(QueryProblem::NoWords(_)) => return Ok(None),
                term => term.map(Token::Term),
            },
        };
        token.map(Some).map_err(|problem| self.error(start, problem))
    }

    /// Whether an identifier such as `urn:isbn:…` or `https://doi.org/…` comes next.
    fn is_at_identifier_uri(&self) -> bool {
        let next = self.rest().split(|c| self.ends_word(c)).next().unwrap_or_default();
        ["urn:", "http://", "https://"].iter().any(|scheme| next.starts_with(scheme))
            && identifier_code(&next.to_lowercase()).is_some()
    }

    /// Reads on after the first word of `Tide: a story`. A custom field may have that name on some hub, so
    /// the term holds for that condition as well as for the two words.
    fn word_before_colon(&mut self, word: &str, start: usize) -> Option<Token> {
        let after = self.rest().trim_start().strip_prefix(':')?;
        let name = field_name(word);
        if !after.chars().next().is_none_or(char::is_whitespace)
            || self.grant_depth > 0
            || !word.starts_with(char::is_alphanumeric)
            || is_standard_field(&name)
            || Grant::FIELDS.contains(&&*name)
        {
            return None;
        }
        let bare = |word: &str| Query::condition(None, QueryOperator::Match, word, false).ok();
        let first = bare(word)?;
        let after_colon = self.text.len() - after.len();
        self.offset = after_colon;
        Some(Token::Term(match self.condition(word, QueryOperator::Match, start) {
            Ok(Token::Term(Query::Condition(it))) if it.operator == QueryOperator::Match => {
                let both = Query::all_of([first].into_iter().chain(bare(&it.value)));
                Query::any_of([Query::Condition(it), both])
            }
            Ok(token) => return Some(token),
            Err(_) => {
                self.offset = after_colon;
                first
            }
        }))
    }

    fn open_grant(&mut self) -> Result<Token, QueryProblem> {
        if self.grant_depth > 0 {
            return Err(QueryProblem::NestedGrant);
        }
        self.skip_space();
        self.eat("(");
        self.grant_depth = 1;
        Ok(Token::OpenGrant)
    }

    /// Reads the value of a condition whose field starts at `start`.
    fn condition(
        &mut self,
        field: &str,
        operator: QueryOperator,
        start: usize,
    ) -> Result<Token, QueryError> {
        let after_operator = self.offset;
        let after_space = self.skip_space();
        let offset = self.offset;
        if let Some(value) = self.quoted()? {
            return self.term(Some(field), operator, &value, start, offset);
        }
        let value = self.bare_value();
        let is_match = operator == QueryOperator::Match;
        let looks_like_condition =
            is_match && starts_with_letter(value) && value.contains([':', '=', '<', '>']);
        if value.is_empty() && self.rest().starts_with('(') {
            return Err(self.error(offset, QueryProblem::GroupAsValue));
        } else if value.is_empty()
            || after_space && (looks_like_condition || ["AND", "OR", "NOT"].contains(&value))
        {
            return Err(self.error(after_operator, QueryProblem::MissingValue));
        } else if !after_space && value.starts_with(['=', '<', '>', '~']) {
            let typed = QueryProblem::ForeignOperator(
                self.text[start..self.offset].into(),
                "<=, >=, = or ~",
            );
            return Err(self.error(offset, typed));
        } else if self.grant_depth > 0 && value.contains('|') {
            return Err(self.error(
                offset,
                QueryProblem::ForeignOperator("|".into(), "two conditions with OR"),
            ));
        }
        let (operator, value) = if is_match {
            unquoted_match(value).map_err(|problem| self.error(offset, problem))?
        } else {
            (operator, value)
        };
        self.term(Some(field), operator, value, start, offset)
    }

    fn term(
        &self,
        field: Option<&str>,
        operator: QueryOperator,
        value: &str,
        field_offset: usize,
        value_offset: usize,
    ) -> Result<Token, QueryError> {
        let term = Query::condition(field, operator, value, self.grant_depth > 0);
        term.map(Token::Term).map_err(|problem| match problem {
            QueryProblem::BadField(_) | QueryProblem::NotAGrantField => {
                self.error(field_offset, problem)
            }
            _ => self.error(value_offset, problem),
        })
    }

    fn operator(&mut self) -> Option<QueryOperator> {
        let rest = self.rest().trim_start();
        let (spelling, operator) = operator_at(rest)?;
        self.offset = self.text.len() - rest.len() + spelling.len();
        Some(operator)
    }

    /// Reads a word up to any operator. The colon of a `dc:` prefix is not an operator.
    fn bare_name(&mut self) -> &'a str {
        let rest = self.rest();
        let prefixed = rest.get(..3).is_some_and(|start| start.eq_ignore_ascii_case("dc:"));
        let mut chars = rest.char_indices().skip(if prefixed { 3 } else { 0 });
        let end =
            chars.find(|&(offset, c)| self.ends_word(c) || operator_at(&rest[offset..]).is_some());
        self.take(end.map(|(offset, _)| offset))
    }

    fn bare_value(&mut self) -> &'a str {
        self.take(self.rest().find(|c| self.ends_word(c)))
    }

    fn take(&mut self, length: Option<usize>) -> &'a str {
        let taken = &self.rest()[..length.unwrap_or(self.rest().len())];
        self.offset += taken.len();
        taken
    }

    /// Reads text in quotes, with any `*` that follows them.
    fn quoted(&mut self) -> Result<Option<String>, QueryError> {
        let mut chars = self.rest().chars();
        let Some(opening) = chars.next() else { return Ok(None) };
        let single = SINGLE_QUOTES.contains(&opening);
        if !single && opening != '"' && !SMART_QUOTES.contains(&opening) {
            return Ok(None);
        }
        let mut text = String::new();
        while let Some(c) = chars.next() {
            let rest = chars.as_str();
            let closes = match opening {
                '"' => c == '"',
                _ if !single => c == '"' || SMART_QUOTES.contains(&c),
                _ => SINGLE_QUOTES.contains(&c) && !rest.starts_with(char::is_alphanumeric),
            };
            if closes {
                self.offset = self.text.len() - rest.len();
                text.extend(self.eat("*").then_some('*'));
                return Ok(Some(text));
            }
            let escapes = c == '\\' && rest.starts_with(['"', '\\']);
            text.extend(if escapes { chars.next() } else { Some(c) });
        }
        // A single quote without a partner is an apostrophe, as in 'tis.
        if single { Ok(None) } else { Err(self.error(self.offset, QueryProblem::UnclosedQuote)) }
    }
}

/// What `field:value` means if the value is not in quotes.
pub(super) fn unquoted_match(value: &str) -> Result<(QueryOperator, &str), QueryProblem> {
    Ok(match value.split_once("..") {
        Some((low, "")) if !low.is_empty() => (QueryOperator::AtLeast, low),
        Some(("", high)) if !high.is_empty() => (QueryOperator::AtMost, high),
        Some(_) => (QueryOperator::Between, value),
        None if value == "*" => (QueryOperator::Exists, ""),
        None if has_inner_star(value) => return Err(QueryProblem::InnerStar),
        None => (QueryOperator::Match, value),
    })
}

fn operator_at(text: &str) -> Option<(&'static str, QueryOperator)> {
    OPERATORS.into_iter().find(|(spelling, _)| text.starts_with(spelling))
}

fn starts_with_letter(text: &str) -> bool {
    text.starts_with(char::is_alphabetic)
}

fn has_inner_star(word: &str) -> bool {
    word.trim_end_matches('*').contains('*')
}
