//! Members and records for unit tests and fuzz targets.

use std::time::Duration;

use axep_certs::{Authority, Identity, Key, Role};

use crate::object::{Axoid, Content, Digest, InfoHash, Record, SignedRecord};

/// A certificate authority that certifies any name.
pub struct TestNetwork(Authority);

impl Default for TestNetwork {
    fn default() -> Self {
        Self::new()
    }
}

impl TestNetwork {
    /// Creates a network with a new authority.
    pub fn new() -> Self {
        Self(Authority::create("test").unwrap())
    }

    /// Creates a member whose certificate is valid for a day.
    pub fn member(&self, name: &str, role: Role) -> Identity {
        let key = Key::generate().unwrap();
        let day = Duration::from_secs(86_400);
        let certificate = self.0.issue(&key.request().unwrap(), name, role, day).unwrap();
        Identity::new(key, certificate, self.0.certificate().clone()).unwrap()
    }

    /// Installs in `trust` a revocation list that names `member`.
    pub fn revoke(&self, member: &Identity, trust: &axep_certs::Trust) {
        self.0.revoke(trust, &[member.member().clone()], Duration::from_secs(86_400)).unwrap();
    }
}

/// A signed version of the object whose title and identifier are `title`.
pub fn signed_version(publisher: &Identity, title: &str, version: u32) -> SignedRecord {
    let name = &publisher.member().name;
    let mut record = Record { version, ..Record::new(name, Axoid::derived(name, title), 0) };
    record.metadata.add("title", title).unwrap();
    SignedRecord::sign(record, publisher).unwrap()
}

/// The signed withdrawal of one version of the object whose title is `title`.
pub fn signed_withdrawal(publisher: &Identity, title: &str, of_version: u32) -> SignedRecord {
    let record = Record { withdrawn: true, ..signed_version(publisher, title, of_version).record };
    SignedRecord::sign(record, publisher).unwrap()
}

/// A record with content, a grant, and fields of every kind.
pub fn full_record() -> Record {
    let mut record = Record::new("studio", Axoid::derived("studio", "film"), 1 << 30);
    for (field, value) in [("title", "Low Tide, é 京"), ("date", "1999-12-31"), ("age_min", "12")]
    {
        record.metadata.add(field, value).unwrap();
    }
    record.grants.push("play,price=0.99,territory=IT,until=2027-12-31".parse().unwrap());
    let name = "film".into();
    let info_hash = InfoHash([7; 20]);
    let digest = Digest::of(b"film");
    let content =
        Content { name, size: 9, info_hash, info_digest: digest, manifest: digest, outside: None };
    Record { content: Some(content), ..record }
}
