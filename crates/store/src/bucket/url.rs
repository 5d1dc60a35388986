//! `s3://` URLs. They are written as the AWS tools take them, without percent-encoding.

use std::fmt;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use super::BucketError;

const SCHEME: &str = "s3://";

/// An object or a prefix in a bucket.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct BucketUrl {
    pub(super) bucket: String,
    pub(super) key: object_store::path::Path,
}

/// Whether a path is meant as an `s3://` URL. Every option that takes a folder has the type of a path.
pub fn is_bucket_url(path: &Path) -> bool {
    let start = path.as_os_str().as_encoded_bytes().get(..SCHEME.len());
    start.is_some_and(|start| start.eq_ignore_ascii_case(SCHEME.as_bytes()))
}

impl BucketUrl {
    /// The URL in `path`, unless that is a local path.
    pub fn of(path: &Path) -> Result<Option<Self>, BucketError> {
        is_bucket_url(path).then(|| path.to_string_lossy().parse()).transpose()
    }

    /// The URL of a path below this prefix, whose names are separated by `/`.
    pub fn join(&self, relative: &str) -> Result<Self, BucketError> {
        format!("{self}/{relative}").parse()
    }

    /// The prefix above it, and its last name. A whole bucket has neither.
    pub fn split_name(&self) -> Option<(Self, &str)> {
        Some((Self { bucket: self.bucket.clone(), key: self.key.parent()? }, self.key.filename()?))
    }

    /// Its path below `prefix`, which is empty if the two are equal.
    pub fn strip_prefix(&self, prefix: &Self) -> Option<&str> {
        let is_inside = self.bucket == prefix.bucket && self.key.prefix_matches(&prefix.key);
        is_inside.then(|| self.key.as_ref()[prefix.key.as_ref().len()..].trim_start_matches('/'))
    }

    /// Whether one of the two is or contains the other.
    pub fn overlaps(&self, other: &Self) -> bool {
        self.strip_prefix(other).or(other.strip_prefix(self)).is_some()
    }

    /// The inverse of [`Self::of`].
    pub fn to_path(&self) -> PathBuf {
        self.to_string().into()
    }
}

impl FromStr for BucketUrl {
    type Err = BucketError;

    fn from_str(text: &str) -> Result<Self, BucketError> {
        let invalid = |why| BucketError::InvalidUrl(text.to_owned(), why);
        let rest = text.get(SCHEME.len()..).filter(|_| is_bucket_url(text.as_ref()));
        let rest = rest.ok_or(invalid("write s3://BUCKET/PREFIX"))?;
        let (bucket, key) = rest.split_once('/').unwrap_or((rest, ""));
        let is_in_name = |c: char| c.is_ascii_alphanumeric() || "-._".contains(c);
        if !bucket.starts_with(char::is_alphanumeric) || !bucket.chars().all(is_in_name) {
            return Err(invalid("write s3://BUCKET/PREFIX, without a host or a login"));
        }
        let key = object_store::path::Path::parse(key)
            .map_err(|_| invalid("a key may not have control characters, `//`, `.` or `..`"))?;
        Ok(Self { bucket: bucket.to_owned(), key })
    }
}

impl fmt::Display for BucketUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let separator = if self.key.is_root() { "" } else { "/" };
        write!(f, "{SCHEME}{}{separator}{}", self.bucket, self.key)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_prefix_contains_only_what_is_below_its_last_name() {
        let url = |text: &str| text.parse::<BucketUrl>().unwrap();
        let prefix = url("S3://films/in/");
        assert_eq!(prefix.join("a b/50%#.mov").unwrap().to_string(), "s3://films/in/a b/50%#.mov");
        assert_eq!(url("s3://films/in/a/b").strip_prefix(&prefix), Some("a/b"));
        assert_eq!(prefix.strip_prefix(&url("s3://films")), Some("in"));
        assert!(
            !url("s3://films/inbox").overlaps(&prefix) && !url("s3://film/in").overlaps(&prefix)
        );
        assert_eq!(prefix.split_name(), Some((url("s3://films"), "in")));
        for bad in
            ["s3://", "s3://a:b@films/x", "s3://../x", "s3://films/a/../b", "s3://films/a//b"]
        {
            assert!(bad.parse::<BucketUrl>().is_err(), "{bad}");
        }
    }
}
