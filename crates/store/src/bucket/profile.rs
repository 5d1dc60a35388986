//! Finds the credentials, the region and the endpoint where the AWS tools do: in the environment, then
//! in the profile, and then from a web identity, the container or the instance.

use std::env;
use std::path::PathBuf;

use ini::Ini;
use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey as Key};

pub const NO_CREDENTIALS: &str = "no credentials were found";

/// The settings by which a profile gets credentials from elsewhere.
const INDIRECT: [&str; 4] = ["role_arn", "sso_session", "sso_start_url", "credential_process"];

fn variable(name: &str) -> Option<String> {
    env::var(name).ok().filter(|value| !value.is_empty())
}

/// The file that `name` gives, or the usual one. A file that does not exist is empty.
fn read_file(name: &str, usual: &str) -> Result<Ini, String> {
    let usual = || Some(env::home_dir()?.join(".aws").join(usual));
    let Some(path) = variable(name).map(PathBuf::from).or_else(usual).filter(|it| it.exists())
    else {
        return Ok(Ini::new());
    };
    let unreadable = |error: &dyn std::fmt::Display| format!("{}: {error}", path.display());
    let bytes = std::fs::read(&path).map_err(|error| unreadable(&error))?;
    let text = axep_core::text::decode(&bytes).map_err(|error| unreadable(&error))?;
    Ini::load_from_str_noescape(&text).map_err(|error| unreadable(&error))
}

/// A builder with today's settings, or why there are none.
pub fn configure() -> Result<AmazonS3Builder, String> {
    let chosen = variable("AWS_PROFILE");
    let name = chosen.as_deref().unwrap_or("default");
    let credentials = read_file("AWS_SHARED_CREDENTIALS_FILE", "credentials")?;
    let config = read_file("AWS_CONFIG_FILE", "config")?;
    let in_config = config.section(Some(format!("profile {name}"))).or(config.section(Some(name)));
    let sections = Vec::from_iter(credentials.section(Some(name)).into_iter().chain(in_config));
    if sections.is_empty() && chosen.is_some() {
        return Err(format!("there is no profile {name:?}"));
    }
    let setting = |key: &str| sections.iter().find_map(|section| section.get(key));

    let mut builder = AmazonS3Builder::from_env();
    let mut settings = vec![(Key::Region, "region"), (Key::Endpoint, "endpoint_url")];
    if builder.get_config_value(&Key::AccessKeyId).is_none() {
        if let Some(key) = INDIRECT.iter().find(|key| setting(key).is_some()) {
            return Err(format!(
                "the profile {name:?} uses {key}; give the node the keys that `aws configure export-credentials` prints"
            ));
        }
        settings.extend([
            (Key::AccessKeyId, "aws_access_key_id"),
            (Key::SecretAccessKey, "aws_secret_access_key"),
            (Key::Token, "aws_session_token"),
        ]);
    }
    for (key, name) in settings {
        if let (None, Some(value)) = (builder.get_config_value(&key), setting(name)) {
            builder = builder.with_config(key, value);
        }
    }
    let sources = [
        Key::AccessKeyId,
        Key::WebIdentityTokenFile,
        Key::ContainerCredentialsRelativeUri,
        Key::ContainerCredentialsFullUri,
    ];
    let is_true = |name| variable(name).is_some_and(|value| value.eq_ignore_ascii_case("true"));
    if sources.iter().all(|key| builder.get_config_value(key).is_none())
        && is_true("AWS_EC2_METADATA_DISABLED")
        && !is_true("AWS_SKIP_SIGNATURE")
    {
        return Err(NO_CREDENTIALS.to_owned());
    }
    Ok(builder)
}
