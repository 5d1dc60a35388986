//! Cutting JSON into its values without parsing them, so that a long list is never held whole.

use std::io::{self, BufRead};

use crate::delimited::MAX_ROW_BYTES;

pub struct Scanner<R> {
    text: R,
    /// Line ends that have been passed.
    ended: u64,
    last: u8,
    /// As many as there were before the latest value.
    ended_before_value: u64,
}

pub fn broken(why: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, why)
}

impl<R: BufRead> Scanner<R> {
    pub fn new(text: R) -> Self {
        Self { text, ended: 0, last: 0, ended_before_value: 0 }
    }

    pub fn line(&self) -> u64 {
        self.ended + 1
    }

    /// The line on which the latest value, or whatever came in its place, starts.
    pub fn value_line(&self) -> u64 {
        self.ended_before_value + 1
    }

    /// Passes the bytes that `goes_on` holds for, and gives the one after them.
    fn pass(&mut self, mut goes_on: impl FnMut(u8) -> bool) -> io::Result<Option<u8>> {
        loop {
            let bytes = self.text.fill_buf()?;
            let passed = bytes.iter().position(|byte| !goes_on(*byte)).unwrap_or(bytes.len());
            for &byte in &bytes[..passed] {
                self.ended += u64::from(byte == b'\r' || byte == b'\n' && self.last != b'\r');
                self.last = byte;
            }
            let (next, is_over) = (bytes.get(passed).copied(), bytes.is_empty());
            self.text.consume(passed);
            if next.is_some() || is_over {
                return Ok(next);
            }
        }
    }

    fn take(&mut self, mut goes_on: impl FnMut(u8) -> bool) -> io::Result<Vec<u8>> {
        let mut taken = Vec::new();
        self.pass(|byte| {
            let takes = taken.len() < MAX_ROW_BYTES as usize && goes_on(byte);
            taken.extend(takes.then_some(byte));
            takes
        })?;
        let fits = taken.len() < MAX_ROW_BYTES as usize;
        fits.then_some(taken).ok_or_else(|| broken("the record that starts here does not end"))
    }

    /// The next byte that is not white space. An editor on DOS ends a file with 0x1a.
    pub fn peek(&mut self) -> io::Result<Option<u8>> {
        let next = self.pass(|byte| byte.is_ascii_whitespace() || byte == 0x1a);
        self.ended_before_value = self.ended;
        next
    }

    /// Passes `mark`, if it comes next.
    pub fn skip(&mut self, mark: u8) -> io::Result<bool> {
        let is_next = self.peek()? == Some(mark);
        if is_next {
            self.text.consume(1);
            self.last = mark;
        }
        Ok(is_next)
    }

    pub fn rest_of_line(&mut self) -> io::Result<Vec<u8>> {
        self.take(|byte| !matches!(byte, b'\r' | b'\n'))
    }

    /// The text of the next value, as far as its brackets and quotes tell.
    pub fn value(&mut self) -> io::Result<Vec<u8>> {
        self.peek()?;
        let (mut depth, mut in_string, mut is_escaped, mut is_over) = (0u32, false, false, false);
        let value = self.take(|byte| {
            match byte {
                _ if is_over => return false,
                _ if std::mem::take(&mut is_escaped) => {}
                b'\\' => is_escaped = in_string,
                b'"' => in_string = !in_string,
                _ if in_string => {}
                b'{' | b'[' => depth += 1,
                b'}' | b']' | b',' | b':' if depth == 0 => return false,
                b'}' | b']' => depth -= 1,
                _ => {}
            }
            is_over = depth == 0 && !in_string && matches!(byte, b'"' | b'}' | b']' | b'\n');
            true
        })?;
        if depth > 0 || in_string {
            return Err(broken("what starts here is not closed"));
        }
        let why = "a record or a closing bracket is missing";
        Some(value).filter(|value| !value.is_empty()).ok_or_else(|| broken(why))
    }
}
