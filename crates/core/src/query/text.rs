//! The text syntax: its grammar, and a printer whose output reads back as the same tree.

use std::fmt::{self, Write};
use std::str::FromStr;

use super::error::{Problem, QueryError};
use super::lexer::{Lexeme, Lexer, Token};
use super::limits::{Budget, MAX_SYNTAX_DEPTH, MAX_TEXT_BYTES};
use super::tree::{Operator, Query, Test};

impl FromStr for Query {
    type Err = QueryError;

    fn from_str(text: &str) -> Result<Self, QueryError> {
        if text.len() > MAX_TEXT_BYTES {
            return Err(Problem::TooLong(MAX_TEXT_BYTES).into());
        }
        let mut lexer = Lexer::new(text);
        let ahead = lexer.next()?;
        if ahead.token == Token::End {
            return Err(Problem::Empty.into());
        }
        let mut parser = Parser { lexer, ahead };
        let query = parser.alternatives(0)?;
        if parser.ahead.token != Token::End {
            return Err(parser.lexer.error(parser.ahead.at, Problem::StrayParenthesis));
        }
        Budget::default().spend(&query)?;
        Ok(query)
    }
}

struct Parser<'a> {
    lexer: Lexer<'a>,
    ahead: Lexeme<'a>,
}

impl<'a> Parser<'a> {
    fn advance(&mut self) -> Result<Lexeme<'a>, QueryError> {
        Ok(std::mem::replace(&mut self.ahead, self.lexer.next()?))
    }

    /// Steps over a keyword, which a term must follow.
    fn keyword(&mut self) -> Result<Lexeme<'a>, QueryError> {
        let keyword = self.advance()?;
        if matches!(self.ahead.token, Token::End | Token::Close) {
            return Err(self.lexer.error(keyword.at, Problem::LoneKeyword(keyword.word.into())));
        }
        Ok(keyword)
    }

    fn alternatives(&mut self, depth: usize) -> Result<Query, QueryError> {
        let mut parts = vec![self.conjunction(depth, false)?];
        while self.ahead.token == Token::Or {
            self.keyword()?;
            parts.push(self.conjunction(depth, true)?);
        }
        Ok(Query::any_of(parts))
    }

    fn conjunction(&mut self, depth: usize, after_keyword: bool) -> Result<Query, QueryError> {
        let mut parts = vec![self.negation(depth, after_keyword)?];
        while !matches!(self.ahead.token, Token::Or | Token::Close | Token::End) {
            let joined = self.ahead.token == Token::And;
            if joined {
                self.keyword()?;
            }
            parts.push(self.negation(depth, joined)?);
        }
        Ok(Query::all_of(parts))
    }

    fn negation(&mut self, depth: usize, after_keyword: bool) -> Result<Query, QueryError> {
        let mut negated = false;
        while self.ahead.token == Token::Not {
            let not = self.keyword()?;
            // Read as an operator, `do not disturb` would leave out the very thing it looks for.
            let before_word =
                matches!(&self.ahead.token, Token::Term(Query::Test(test)) if test.field.is_none());
            if not.word != "NOT" && before_word && !after_keyword {
                return Err(self.lexer.error(not.at, Problem::AmbiguousNot));
            }
            negated = !negated;
        }
        self.operand(depth).map(|query| if negated { query.negated() } else { query })
    }

    fn operand(&mut self, depth: usize) -> Result<Query, QueryError> {
        let Lexeme { token, word, at } = self.advance()?;
        let problem = match token {
            Token::Term(term) => return Ok(term),
            Token::And | Token::Or | Token::Not => Problem::LoneKeyword(word.into()),
            Token::Close if depth == 0 => Problem::StrayParenthesis,
            Token::Close | Token::End => Problem::MissingTerm,
            Token::Open | Token::OpenGrant if depth == MAX_SYNTAX_DEPTH => Problem::TooDeep,
            Token::Open | Token::OpenGrant => {
                let inner = self.alternatives(depth + 1)?;
                match self.advance()?.token {
                    Token::Close if token == Token::Open => return Ok(inner),
                    Token::Close => return Ok(Query::Grant(Box::new(inner))),
                    _ => Problem::UnclosedParenthesis,
                }
            }
        };
        Err(self.lexer.error(at, problem))
    }
}

impl fmt::Display for Query {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let operand = |f: &mut fmt::Formatter<'_>, query: &Self| match query {
            Self::And(_) | Self::Or(_) => write!(f, "({query})"),
            _ => write!(f, "{query}"),
        };
        match self {
            Self::All => f.write_str("*"),
            Self::Test(test) => write_test(f, test),
            Self::Not(inner) => f.write_str("NOT ").and_then(|()| operand(f, inner)),
            Self::Grant(inner) => write!(f, "grant({inner})"),
            Self::And(parts) | Self::Or(parts) => {
                let keyword = if matches!(self, Self::And(_)) { " AND " } else { " OR " };
                parts.iter().enumerate().try_for_each(|(place, part)| {
                    f.write_str(if place > 0 { keyword } else { "" })?;
                    operand(f, part)
                })
            }
        }
    }
}

fn write_test(f: &mut fmt::Formatter<'_>, test: &Test) -> fmt::Result {
    if let Some(field) = &test.field {
        write_text(f, field)?;
        f.write_str(test.operator.spelling().0)?;
    }
    match test.operator {
        Operator::Exists | Operator::Between => f.write_str(&test.value),
        _ => write_text(f, &test.value),
    }
}

/// Quotes whatever the lexer might read as more than a name or a value.
fn write_text(f: &mut fmt::Formatter<'_>, text: &str) -> fmt::Result {
    const RESERVED: [&str; 5] = ["and", "or", "not", "grant", "dc"];
    let stem = text.strip_suffix('*').unwrap_or(text);
    let plain = stem.starts_with(char::is_alphanumeric)
        && stem.chars().all(|c| c.is_alphanumeric() || "_-.".contains(c))
        && !stem.contains("..")
        && !RESERVED.iter().any(|word| word.eq_ignore_ascii_case(stem));
    if plain {
        return f.write_str(text);
    }
    f.write_char('"')?;
    for c in text.chars() {
        if matches!(c, '"' | '\\') {
            f.write_char('\\')?;
        }
        f.write_char(c)?;
    }
    f.write_char('"')
}
