//! Keys and certificates on disk.

use std::fs;

use axep_certs::{Authority, Error, Identity, Role, write_atomically};
use tempfile::tempdir;

use crate::{admit, films};

#[test]
fn an_identity_and_its_authority_load_from_one_home() {
    let authority = films();
    let dir = tempdir().unwrap();
    let hub = admit(&authority, "acme", Role::Hub);
    let home = dir.path().join("home");
    hub.save(&home).unwrap();
    assert!(!Authority::exists(&home));
    authority.save(&home).unwrap();
    assert!(Authority::exists(&home));

    let loaded = Identity::load(&home).unwrap();
    assert_eq!(loaded.certificate(), hub.certificate());
    assert_eq!(loaded.sign(b"record"), hub.sign(b"record"));
    let leaf = admit(&Authority::load(&home).unwrap(), "b", Role::Leaf);
    hub.trust().verify_signer(leaf.certificate()).unwrap();
}

#[cfg(unix)]
#[test]
fn only_the_owner_can_read_a_key_file() {
    use std::os::unix::fs::PermissionsExt;

    let authority = films();
    let home = tempdir().unwrap();
    fs::write(home.path().join("key.pem"), "readable by all").unwrap();
    authority.save(&home).unwrap();
    admit(&authority, "acme", Role::Hub).save(&home).unwrap();
    for name in ["key.pem", "authority-key.pem"] {
        let mode = fs::metadata(home.path().join(name)).unwrap().permissions().mode();
        assert_eq!(mode & 0o777, 0o600, "{name}");
    }
}

#[test]
fn an_authority_is_never_saved_over_another() {
    let first = films();
    let home = tempdir().unwrap();
    first.save(&home).unwrap();
    first.save(&home).unwrap();
    assert!(matches!(films().save(&home), Err(Error::Occupied(_))));
    assert_eq!(Authority::load(&home).unwrap().certificate(), first.certificate());
}

#[test]
fn a_missing_or_damaged_file_is_named() {
    let hub = admit(&films(), "acme", Role::Hub);
    let home = tempdir().unwrap();
    for name in ["key.pem", "certificate.pem", "authority.pem"] {
        hub.save(&home).unwrap();
        let path = home.path().join(name);
        fs::write(&path, b"\xff damaged").unwrap();
        assert!(Identity::load(&home).unwrap_err().to_string().contains(path.to_str().unwrap()));
        fs::remove_file(&path).unwrap();
        assert!(Identity::load(&home).unwrap_err().to_string().contains(path.to_str().unwrap()));
    }
}

#[test]
fn a_write_leaves_no_temporary_file_even_when_it_fails() {
    let dir = tempdir().unwrap();
    let file = dir.path().join("file");
    let folder = dir.path().join("folder");
    write_atomically(&file, b"old and long", false).unwrap();
    write_atomically(&file, b"new", false).unwrap();
    assert_eq!(fs::read(&file).unwrap(), b"new");
    fs::create_dir(&folder).unwrap();
    write_atomically(&folder, b"new", false).unwrap_err();
    assert_eq!(fs::read_dir(&dir).unwrap().count(), 2);
}
