//! The built program and the mounted service, on loopback.

mod mounted;
mod program;

use std::time::Duration;

use axep_certs::{Authority, Identity, Key, Role};

const HOUR: Duration = Duration::from_secs(60 * 60);

fn films() -> Authority {
    Authority::create("films").unwrap()
}

fn admit(authority: &Authority, name: &str, role: Role) -> Identity {
    let key = Key::generate().unwrap();
    let certificate = authority.issue(&key.request().unwrap(), name, role, HOUR).unwrap();
    Identity::new(key, certificate, authority.certificate().clone()).unwrap()
}
