//! Parses a profile's expressions, which are a part of XPath. docs/reference/profiles.md describes them.

use std::collections::HashMap;
use std::iter::Peekable;
use std::sync::{Arc, LazyLock};

use regex_lite::Regex;

const MAX_NESTING: usize = 30;

/// A string, a word with any `$` or `@` before it, or a sign.
static TOKEN: LazyLock<Regex> = LazyLock::new(|| {
    #[expect(clippy::expect_used, reason = "the pattern is a constant")]
    Regex::new(r#"'[^']*'|"[^"]*"|[$@]?[^\s'"$@/\[\](),|=!*.][^\s'"$@/\[\](),|=!*]*|//|\.\.|!=|\S"#)
        .expect("a valid pattern")
});

/// A profile's tables, by their names.
pub type Tables = HashMap<String, Arc<HashMap<String, String>>>;

#[derive(Debug)]
pub enum Expression {
    Literal(String),
    Number(usize),
    /// By its index among those in scope.
    Variable(usize),
    Context,
    Parent,
    /// The children with this name in lower case, or all of them.
    Child(Option<String>),
    Attribute(String),
    /// The context and all that is below it.
    Subtree,
    /// Each step is evaluated for every item of the one before.
    Path(Vec<Self>),
    Filter(Box<Self>, Vec<Self>),
    Sequence(Vec<Self>),
    Equal(Box<[Self; 2]>),
    Unequal(Box<[Self; 2]>),
    And(Vec<Self>),
    Or(Vec<Self>),
    /// The first that is not empty.
    Otherwise(Vec<Self>),
    Call(Function, Vec<Self>),
}

#[derive(Debug)]
pub enum Function {
    Not,
    Concat,
    Join(String),
    LowerCase,
    Matches(Regex),
    Replace(Regex, String),
    Tokenize(Regex),
    Lookup(Arc<HashMap<String, String>>),
    Seconds,
    StripHtml,
}

type Parsed = Result<Expression, String>;

struct Parser<'a> {
    tokens: Peekable<std::vec::IntoIter<&'a str>>,
    variables: &'a [String],
    tables: &'a Tables,
    nesting: usize,
}

impl Expression {
    pub fn parse(text: &str, variables: &[String], tables: &Tables) -> Parsed {
        let tokens = Vec::from_iter(TOKEN.find_iter(text).map(|token| token.as_str()));
        let mut parser =
            Parser { tokens: tokens.into_iter().peekable(), variables, tables, nesting: 0 };
        let expression = parser.sequence()?;
        parser.tokens.next().map_or(Ok(expression), |token| Err(format!("{token} is not expected")))
    }
}

impl Parser<'_> {
    fn take(&mut self, token: &str) -> bool {
        self.tokens.next_if_eq(&token).is_some()
    }

    fn close(&mut self, token: &str) -> Result<(), String> {
        if self.take(token) { Ok(()) } else { Err(format!("a {token} is missing")) }
    }

    /// One or more of `part` with `separator` between them. Several are put together by `join`.
    fn list(
        &mut self,
        separator: &str,
        part: fn(&mut Self) -> Parsed,
        join: fn(Vec<Expression>) -> Expression,
    ) -> Parsed {
        let mut parts = vec![part(self)?];
        while self.take(separator) {
            parts.push(part(self)?);
        }
        Ok(if parts.len() == 1 { parts.remove(0) } else { join(parts) })
    }

    fn sequence(&mut self) -> Parsed {
        self.list(",", Self::or, Expression::Sequence)
    }

    fn or(&mut self) -> Parsed {
        self.nesting += 1;
        if self.nesting > MAX_NESTING {
            return Err(format!("it nests deeper than {MAX_NESTING}"));
        }
        let or = self.list(
            "or",
            |parser| parser.list("and", Self::comparison, Expression::And),
            Expression::Or,
        );
        self.nesting -= 1;
        or
    }

    fn comparison(&mut self) -> Parsed {
        let side = |parser: &mut Self| {
            parser.list(
                "otherwise",
                |parser| parser.list("|", Self::path, Expression::Sequence),
                Expression::Otherwise,
            )
        };
        let left = side(self)?;
        Ok(if self.take("=") {
            Expression::Equal(Box::new([left, side(self)?]))
        } else if self.take("!=") {
            Expression::Unequal(Box::new([left, side(self)?]))
        } else {
            left
        })
    }

    fn path(&mut self) -> Parsed {
        let mut steps = vec![self.step()?];
        loop {
            if self.take("//") {
                steps.push(Expression::Subtree);
            } else if !self.take("/") {
                return Ok(if steps.len() == 1 {
                    steps.remove(0)
                } else {
                    Expression::Path(steps)
                });
            }
            steps.push(self.step()?);
        }
    }

    fn step(&mut self) -> Parsed {
        let primary = self.primary()?;
        let mut predicates = Vec::new();
        while self.take("[") {
            predicates.push(self.sequence()?);
            self.close("]")?;
        }
        Ok(if predicates.is_empty() {
            primary
        } else {
            Expression::Filter(Box::new(primary), predicates)
        })
    }

    fn primary(&mut self) -> Parsed {
        let token = self.tokens.next().ok_or("it ends too soon")?;
        let local = |name: &str| name.rsplit(':').next().unwrap_or(name).to_lowercase();
        Ok(match token.split_at(token.ceil_char_boundary(1)) {
            (".", "") => Expression::Context,
            (".", ".") => Expression::Parent,
            ("*", _) => Expression::Child(None),
            ("(", _) => {
                let inner = self.sequence()?;
                self.close(")")?;
                inner
            }
            ("'" | "\"", "") => return Err("a quote is not closed".into()),
            ("'" | "\"", rest) => Expression::Literal(rest[..rest.len() - 1].to_owned()),
            ("@", name) if !name.is_empty() => Expression::Attribute(local(name)),
            ("$", name) => {
                let index = self.variables.iter().rposition(|known| known == name);
                Expression::Variable(index.ok_or_else(|| format!("{token} is not defined above"))?)
            }
            ("/", _) => return Err("a path cannot start with /: start it with $record".into()),
            _ if let Ok(number) = token.parse() => Expression::Number(number),
            _ if !token.starts_with(|c: char| c.is_alphabetic() || c == '_') => {
                return Err(format!("{token} is not expected"));
            }
            _ if self.take("(") => self.call(token)?,
            _ => Expression::Child(Some(local(token))),
        })
    }

    fn call(&mut self, name: &str) -> Parsed {
        use Expression::Literal;
        let mut arguments = vec![self.or()?];
        while self.take(",") {
            arguments.push(self.or()?);
        }
        self.close(")")?;
        let regex = |pattern: &str| {
            Regex::new(pattern).map_err(|cause| format!("in the pattern {pattern:?}, {cause}"))
        };
        let function = match (name, &arguments[1..]) {
            ("concat", _) => return Ok(Expression::Call(Function::Concat, arguments)),
            ("not", []) => Function::Not,
            ("lower-case", []) => Function::LowerCase,
            ("seconds", []) => Function::Seconds,
            ("strip-html", []) => Function::StripHtml,
            ("string-join", [Literal(separator)]) => Function::Join(separator.clone()),
            ("matches", [Literal(pattern)]) => Function::Matches(regex(pattern)?),
            ("tokenize", [Literal(pattern)]) => Function::Tokenize(regex(pattern)?),
            ("replace", [Literal(pattern), Literal(with)]) => {
                Function::Replace(regex(pattern)?, with.clone())
            }
            ("lookup", [Literal(table)]) => Function::Lookup(
                self.tables
                    .get(table)
                    .ok_or_else(|| format!("there is no table {table:?}"))?
                    .clone(),
            ),
            _ => {
                return Err(format!(
                    "{name}() is not one of concat(A, B…), not(A), lower-case(A), seconds(A), strip-html(A), \
                     string-join(A, 'text'), matches(A, 'pattern'), tokenize(A, 'pattern'), \
                     replace(A, 'pattern', 'text') and lookup(A, 'table')"
                ));
            }
        };
        arguments.truncate(1);
        Ok(Expression::Call(function, arguments))
    }
}
