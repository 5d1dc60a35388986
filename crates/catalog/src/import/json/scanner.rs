//! Splits JSON into values without parsing them, so that a long list is never in memory at once.

use std::io::{self, BufRead};

use crate::import::delimited::MAX_ROW_BYTES;

pub struct Scanner<R> {
    text: R,
    /// The number of line ends so far.
    line_ends: u64,
    last: u8,
    /// The number of line ends before the latest value.
    line_ends_before_value: u64,
}

pub fn syntax_error(cause: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, cause)
}

impl<R: BufRead> Scanner<R> {
    pub fn new(text: R) -> Self {
        Self { text, line_ends: 0, last: 0, line_ends_before_value: 0 }
    }

    pub fn line(&self) -> u64 {
        self.line_ends + 1
    }

    /// The line on which the latest value, or whatever came in its place, starts.
    pub fn value_line(&self) -> u64 {
        self.line_ends_before_value + 1
    }

    /// Consumes bytes while `accepts` holds, and returns the next byte.
    fn skip_while(&mut self, mut accepts: impl FnMut(u8) -> bool) -> io::Result<Option<u8>> {
        loop {
            let bytes = self.text.fill_buf()?;
            let passed = bytes.iter().position(|byte| !accepts(*byte)).unwrap_or(bytes.len());
            for &byte in &bytes[..passed] {
                self.line_ends += u64::from(byte == b'\r' || byte == b'\n' && self.last != b'\r');
                self.last = byte;
            }
            let next = bytes.get(passed).copied();
            let is_done = bytes.is_empty();
            self.text.consume(passed);
            if next.is_some() || is_done {
                return Ok(next);
            }
        }
    }

    fn take(&mut self, mut accepts: impl FnMut(u8) -> bool) -> io::Result<Vec<u8>> {
        let mut taken = Vec::new();
        self.skip_while(|byte| {
            let takes = taken.len() < MAX_ROW_BYTES as usize && accepts(byte);
            taken.extend(takes.then_some(byte));
            takes
        })?;
        let fits = taken.len() < MAX_ROW_BYTES as usize;
        fits.then_some(taken)
            .ok_or_else(|| syntax_error("the record that starts here does not end"))
    }

    /// The next byte that is not white space. An editor on DOS ends a file with 0x1a.
    pub fn peek(&mut self) -> io::Result<Option<u8>> {
        let next = self.skip_while(|byte| byte.is_ascii_whitespace() || byte == 0x1a);
        self.line_ends_before_value = self.line_ends;
        next
    }

    /// Consumes `expected` if it comes next, and returns whether it did.
    pub fn skip(&mut self, expected: u8) -> io::Result<bool> {
        let is_next = self.peek()? == Some(expected);
        if is_next {
            self.text.consume(1);
            self.last = expected;
        }
        Ok(is_next)
    }

    pub fn rest_of_line(&mut self) -> io::Result<Vec<u8>> {
        self.take(|byte| !matches!(byte, b'\r' | b'\n'))
    }

    /// The text of the next value, as far as its brackets and quotes tell.
    pub fn value(&mut self) -> io::Result<Vec<u8>> {
        self.peek()?;
        let mut depth = 0u32;
        let mut in_string = false;
        let mut is_escaped = false;
        let mut is_done = false;
        let value = self.take(|byte| {
            match byte {
                _ if is_done => return false,
                _ if std::mem::take(&mut is_escaped) => {}
                b'\\' => is_escaped = in_string,
                b'"' => in_string = !in_string,
                _ if in_string => {}
                b'{' | b'[' => depth += 1,
                b'}' | b']' | b',' | b':' if depth == 0 => return false,
                b'}' | b']' => depth -= 1,
                _ => {}
            }
            is_done = depth == 0 && !in_string && matches!(byte, b'"' | b'}' | b']' | b'\n');
            true
        })?;
        if depth > 0 || in_string {
            return Err(syntax_error("what starts here is not closed"));
        }
        let cause = "a record or a closing bracket is missing";
        Some(value).filter(|value| !value.is_empty()).ok_or_else(|| syntax_error(cause))
    }
}
