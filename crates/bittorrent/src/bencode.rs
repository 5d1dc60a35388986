//! Bencode, parsed in place. Nothing is allocated, and a number that overflows is an error.

/// Keeps a peer from exhausting the stack. Real metainfo nests about six deep.
const MAX_DEPTH: usize = 64;

/// The bytes of one well-formed value.
#[derive(Clone, Copy)]
pub struct Value<'a>(&'a [u8]);

impl<'a> Value<'a> {
    /// The value at the start of `input`, and what follows it.
    pub fn split(input: &'a [u8]) -> Option<(Self, &'a [u8])> {
        let rest = skip(input, MAX_DEPTH)?;
        Some((Self(&input[..input.len() - rest.len()]), rest))
    }

    /// The value as it was written.
    pub fn raw(self) -> &'a [u8] {
        self.0
    }

    /// This value, if it is an integer that fits `T`.
    pub fn int<T: TryFrom<i64>>(self) -> Option<T> {
        let (digits, _) = until(self.0.strip_prefix(b"i")?, b'e')?;
        str::from_utf8(digits).ok()?.parse::<i64>().ok()?.try_into().ok()
    }

    /// This value, if it is a string.
    pub fn bytes(self) -> Option<&'a [u8]> {
        string(self.0).map(|(bytes, _)| bytes)
    }

    /// The items, if this is a list.
    pub fn list(self) -> Option<impl Iterator<Item = Self>> {
        self.0.strip_prefix(b"l").map(Self::sequence)
    }

    /// The keys and values, if this is a dictionary.
    pub fn entries(self) -> Option<impl Iterator<Item = (&'a [u8], Self)>> {
        let mut items = Self::sequence(self.0.strip_prefix(b"d")?);
        Some(std::iter::from_fn(move || Some((items.next()?.bytes()?, items.next()?))))
    }

    /// The value under `key`, if this is a dictionary that has one.
    pub fn get(self, key: &str) -> Option<Self> {
        self.entries()?.find(|(name, _)| *name == key.as_bytes()).map(|(_, value)| value)
    }

    fn sequence(mut rest: &'a [u8]) -> impl Iterator<Item = Self> {
        std::iter::from_fn(move || {
            let value;
            (value, rest) = Self::split(rest)?;
            Some(value)
        })
    }
}

/// Appends `bytes` as a string.
pub fn put_bytes(out: &mut Vec<u8>, bytes: &[u8]) {
    out.extend(format!("{}:", bytes.len()).bytes());
    out.extend_from_slice(bytes);
}

/// Appends a dictionary entry whose value is an integer.
pub fn put_entry(out: &mut Vec<u8>, key: &str, value: u64) {
    out.extend(format!("{}:{key}i{value}e", key.len()).bytes());
}

fn until(input: &[u8], end: u8) -> Option<(&[u8], &[u8])> {
    let at = input.iter().position(|&byte| byte == end)?;
    Some((&input[..at], &input[at + 1..]))
}

fn is_number(digits: &[u8]) -> bool {
    !digits.is_empty() && digits.iter().all(u8::is_ascii_digit)
}

fn string(input: &[u8]) -> Option<(&[u8], &[u8])> {
    let mut length = 0_usize;
    for (at, byte) in input.iter().enumerate() {
        match byte {
            b'0'..=b'9' => length = length.checked_mul(10)?.checked_add((byte - b'0').into())?,
            b':' if at > 0 => return input[at + 1..].split_at_checked(length),
            _ => break,
        }
    }
    None
}

fn skip(input: &[u8], depth: usize) -> Option<&[u8]> {
    match input.split_first()? {
        (b'i', rest) => {
            let (digits, rest) = until(rest, b'e')?;
            is_number(digits.strip_prefix(b"-").unwrap_or(digits)).then_some(rest)
        }
        (kind @ (b'l' | b'd'), mut rest) => {
            let depth = depth.checked_sub(1)?;
            while *rest.first()? != b'e' {
                if *kind == b'd' {
                    rest = string(rest)?.1;
                }
                rest = skip(rest, depth)?;
            }
            Some(&rest[1..])
        }
        (b'0'..=b'9', _) => string(input).map(|(_, rest)| rest),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_are_found_in_any_order_and_the_rest_is_handed_back() {
        let (value, rest) = Value::split(b"d1:bli-3e2:xye1:ai7eetail").unwrap();
        assert_eq!(rest, b"tail");
        assert_eq!(value.get("a").unwrap().int(), Some(7));
        let items: Vec<_> = value.get("b").unwrap().list().unwrap().collect();
        assert_eq!((items[0].int::<i8>(), items[0].int::<u8>()), (Some(-3), None));
        assert_eq!(items[1].bytes().unwrap(), b"xy");
        assert!(value.get("c").is_none());
    }

    #[test]
    fn deep_nesting_and_huge_numbers_are_refused() {
        let nested = |depth| "l".repeat(depth) + &"e".repeat(depth);
        assert!(Value::split(nested(MAX_DEPTH).as_bytes()).is_some());
        assert!(Value::split(nested(100_000).as_bytes()).is_none());
        assert!(Value::split(b"18446744073709551617:x").is_none());
        assert!(Value::split(b"d:i1ee").is_none());
        assert_eq!(Value::split(b"i18446744073709551617e").unwrap().0.int::<u64>(), None);
    }
}
