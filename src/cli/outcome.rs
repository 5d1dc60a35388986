//! How a command ends, which decides the exit code.

use std::io;

use crate::error::Error;

/// How a command that did not fail has ended.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Completion {
    /// Exit code 0.
    Complete,
    /// Exit code 3: for example, a hub did not answer or some rows were refused.
    Partial,
}

impl Completion {
    pub fn complete_if(is_complete: bool) -> Self {
        if is_complete { Self::Complete } else { Self::Partial }
    }
}

/// Why a command has failed. A usage error has exit code 2, and any other has 1.
pub enum Failure {
    Node(Error),
    /// A syntax error, with the query and the column at which it occurs.
    Query(Error, String, usize),
    /// Standard output cannot be written.
    Output(io::Error),
}

impl<E: Into<Error>> From<E> for Failure {
    fn from(error: E) -> Self {
        Self::Node(error.into())
    }
}

pub type Outcome = Result<Completion, Failure>;
