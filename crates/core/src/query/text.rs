//! The text syntax: its grammar, and a printer whose output reads back as the same tree.

use std::fmt::{self, Write};
use std::str::FromStr;

use super::error::{QueryError, QueryProblem};
use super::lexer::{Lexeme, Lexer, Token};
use super::limits::{Budget, MAX_SYNTAX_DEPTH, MAX_TEXT_BYTES};
use super::tree::{Condition, Query, QueryOperator};

impl FromStr for Query {
    type Err = QueryError;

    fn from_str(text: &str) -> Result<Self, QueryError> {
        if text.len() > MAX_TEXT_BYTES {
            return Err(QueryProblem::TooLong(MAX_TEXT_BYTES).into());
        }
        let mut lexer = Lexer::new(text);
        let lookahead = lexer.next()?;
        if lookahead.token == Token::End {
            return Err(QueryProblem::Empty.into());
        }
        let mut parser = Parser { lexer, lookahead };
        let query = parser.alternatives(0)?;
        if parser.lookahead.token != Token::End {
            return Err(parser
                .lexer
                .error(parser.lookahead.offset, QueryProblem::StrayParenthesis));
        }
        Budget::default().spend(&query)?;
        Ok(query)
    }
}

struct Parser<'a> {
    lexer: Lexer<'a>,
    lookahead: Lexeme<'a>,
}

impl<'a> Parser<'a> {
    fn advance(&mut self) -> Result<Lexeme<'a>, QueryError> {
        Ok(std::mem::replace(&mut self.lookahead, self.lexer.next()?))
    }

    /// Consumes a keyword, and checks that a term follows it.
    fn keyword(&mut self) -> Result<Lexeme<'a>, QueryError> {
        let keyword = self.advance()?;
        if matches!(self.lookahead.token, Token::End | Token::Close) {
            return Err(self
                .lexer
                .error(keyword.offset, QueryProblem::LoneKeyword(keyword.word.into())));
        }
        Ok(keyword)
    }

    fn alternatives(&mut self, depth: usize) -> Result<Query, QueryError> {
        let mut parts = vec![self.conjunction(depth, false)?];
        while self.lookahead.token == Token::Or {
            self.keyword()?;
            parts.push(self.conjunction(depth, true)?);
        }
        Ok(Query::any_of(parts))
    }

    fn conjunction(&mut self, depth: usize, after_keyword: bool) -> Result<Query, QueryError> {
        let mut parts = vec![self.negation(depth, after_keyword)?];
        while !matches!(self.lookahead.token, Token::Or | Token::Close | Token::End) {
            let joined = self.lookahead.token == Token::And;
            if joined {
                self.keyword()?;
            }
            parts.push(self.negation(depth, joined)?);
        }
        Ok(Query::all_of(parts))
    }

    fn negation(&mut self, depth: usize, after_keyword: bool) -> Result<Query, QueryError> {
        let mut negated = false;
        while self.lookahead.token == Token::Not {
            let not = self.keyword()?;
            // If `not` were an operator in `do not disturb`, the query would exclude what it looks
            // for.
            let before_word = match &self.lookahead.token {
                Token::Term(Query::Condition(condition)) => condition.field.is_none(),
                _ => false,
            };
            if not.word != "NOT" && before_word && !after_keyword {
                return Err(self.lexer.error(not.offset, QueryProblem::AmbiguousNot));
            }
            negated = !negated;
        }
        self.operand(depth).map(|query| if negated { query.negated() } else { query })
    }

    fn operand(&mut self, depth: usize) -> Result<Query, QueryError> {
        let Lexeme { token, word, offset } = self.advance()?;
        let problem = match token {
            Token::Term(term) => return Ok(term),
            Token::And | Token::Or | Token::Not => QueryProblem::LoneKeyword(word.into()),
            Token::Close if depth == 0 => QueryProblem::StrayParenthesis,
            Token::Close | Token::End => QueryProblem::MissingTerm,
            Token::Open | Token::OpenGrant if depth == MAX_SYNTAX_DEPTH => QueryProblem::TooDeep,
            Token::Open | Token::OpenGrant => {
                let inner = self.alternatives(depth + 1)?;
                match self.advance()?.token {
                    Token::Close if token == Token::Open => return Ok(inner),
                    Token::Close => return Ok(Query::Grant(Box::new(inner))),
                    _ => QueryProblem::UnclosedParenthesis,
                }
            }
        };
        Err(self.lexer.error(offset, problem))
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
            Self::Condition(condition) => write_condition(f, condition),
            Self::Not(inner) => f.write_str("NOT ").and_then(|()| operand(f, inner)),
            Self::Grant(inner) => write!(f, "grant({inner})"),
            Self::And(parts) | Self::Or(parts) => {
                let keyword = if matches!(self, Self::And(_)) { " AND " } else { " OR " };
                parts.iter().enumerate().try_for_each(|(index, part)| {
                    f.write_str(if index > 0 { keyword } else { "" })?;
                    operand(f, part)
                })
            }
        }
    }
}

fn write_condition(f: &mut fmt::Formatter<'_>, condition: &Condition) -> fmt::Result {
    if let Some(field) = &condition.field {
        write_text(f, field)?;
        f.write_str(condition.operator.spelling().0)?;
    }
    match condition.operator {
        QueryOperator::Exists | QueryOperator::Between => f.write_str(&condition.value),
        _ => write_text(f, &condition.value),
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
