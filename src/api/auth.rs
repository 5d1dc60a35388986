//! Authentication and authorisation: the `Host` and `Origin` checks, the token, and each operator's
//! access level.

use std::net::{IpAddr, SocketAddr};
use std::ops::Deref;
use std::path::{Component, Path, PathBuf};

use axep_bittorrent::swarm::Magnet;
use axep_core::tasks::blocking;
use axep_net::http::{is_http, redacted_url};
use axep_store::BucketUrl;
use axep_store::{AuditAction, AuditEvent};
use axum::Extension;
use axum::extract::{ConnectInfo, FromRequestParts, Request, State};
use axum::http::header::{self, AUTHORIZATION, HOST, ORIGIN};
use axum::http::request::Parts;
use axum::http::uri::Authority;
use axum::http::{HeaderMap, HeaderName, HeaderValue, Method};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use data_encoding::BASE64;

use super::operators::{Access, OWNER, Operator};
use super::{Api, listener, problem};
use crate::error::Error;
use crate::node::Node;

/// The routes that also take a token as a password, which is all that some SOAP clients can send.
pub const WEB_SERVICES: &str = "/WebServices/";

/// The security headers that a response gets unless it sets them itself.
const HEADERS: [(HeaderName, &str); 5] = [
    (header::CONTENT_SECURITY_POLICY, "default-src 'none'; frame-ancestors 'none'"),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (header::REFERRER_POLICY, "same-origin"),
    (header::CACHE_CONTROL, "no-store"),
    (HeaderName::from_static("cross-origin-resource-policy"), "same-origin"),
];

/// Rejects cross-origin requests and unknown host names, adds the security headers, and counts
/// every request.
pub async fn check_origin(State(api): State<Api>, request: Request, next: Next) -> Response {
    let mut response = match check_site(request.headers(), &api.node.home().config.api_hosts) {
        Ok(()) => next.run(request).await,
        Err(error) => error.into_response(),
    };
    for (name, value) in HEADERS {
        response.headers_mut().entry(name).or_insert(HeaderValue::from_static(value));
    }
    api.requests.count(response.status());
    response
}

fn check_site(headers: &HeaderMap, names: &[String]) -> Result<(), Error> {
    let text = |name| headers.get(name).map(|value| value.to_str().unwrap_or_default());
    let host_of = |authority: &str| {
        let authority = authority.parse::<Authority>().ok();
        authority.map(|it| it.host().to_ascii_lowercase()).unwrap_or_default()
    };
    // An unknown name may have been pointed at this machine (DNS rebinding). An IP address cannot
    // be.
    if let Some(host) = text(HOST).map(host_of)
        && host.trim_matches(['[', ']']).parse::<IpAddr>().is_err()
        && host != "localhost"
        && !names.contains(&host)
    {
        return Err(Error::forbidden(format!(
            "this node does not answer to the name {host:?}: use its address, or add the name to api.hosts"
        )));
    }
    // A reverse proxy may have replaced the `Host` header. The same name with another port is
    // another origin.
    let is_own = |origin: &str| {
        let (scheme, site) = origin.split_once("://").unwrap_or_default();
        text(HOST).is_some_and(|host| host.eq_ignore_ascii_case(site))
            || scheme == "https" && names.iter().any(|name| name == site)
    };
    if !text(ORIGIN).is_none_or(is_own) {
        return Err(Error::forbidden("a page of another site may not call this node"));
    }
    Ok(())
}

fn token_in(headers: &HeaderMap, may_be_password: bool) -> Option<String> {
    let (scheme, secret) = headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    if may_be_password && scheme.eq_ignore_ascii_case("basic") {
        let login = String::from_utf8(BASE64.decode(secret.trim().as_bytes()).ok()?).ok()?;
        return Some(login.split_once(':')?.1.to_owned());
    }
    scheme.eq_ignore_ascii_case("bearer").then(|| secret.trim().to_owned())
}

/// Admits a request that carries an operator's token. Cookies are ignored, so no other site can
/// forge a request.
pub async fn authenticate(
    State(api): State<Api>,
    ConnectInfo(from): ConnectInfo<SocketAddr>,
    Extension(auth_signal): Extension<listener::AuthSignal>,
    mut request: Request,
    next: Next,
) -> Response {
    let is_soap = request.uri().path().starts_with(WEB_SERVICES);
    let token = token_in(request.headers(), is_soap);
    let Some(operator) = token.and_then(|token| api.operators.with_token(&token)) else {
        let why = "on the API: the token is missing or wrong";
        api.node.store().audit(AuditEvent::from_address(AuditAction::Refused, from.ip(), why));
        return problem::unauthorized(if is_soap { "Basic realm=\"axep\"" } else { "Bearer" });
    };
    auth_signal.grant();
    let name = Some(operator.name.clone());
    request.extensions_mut().insert(operator);
    let served = axep_store::acting_as(name, next.run(request));
    let stopped = api.tasks.stopping();
    match stopped.run_until_cancelled(api.node.unless_database_is_down(served)).await {
        Some(Ok(response)) => problem::from_plain(response).await,
        Some(Err(stuck)) => stuck.into_response(),
        None => Error::stopping().into_response(),
    }
}

/// An extractor that gives the node to an operator whose access is at least `Access::ALL[ACCESS]`.
pub struct Authorized<const ACCESS: usize> {
    pub api: Api,
    pub operator: Operator,
}

pub type Reader = Authorized<{ Access::Read as usize }>;
pub type Publisher = Authorized<{ Access::Publish as usize }>;
pub type Admin = Authorized<{ Access::Admin as usize }>;

impl<const ACCESS: usize> Deref for Authorized<ACCESS> {
    type Target = Node;

    fn deref(&self) -> &Node {
        &self.api.node
    }
}

impl<const ACCESS: usize> FromRequestParts<Api> for Authorized<ACCESS> {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, api: &Api) -> Result<Self, Error> {
        let operator = parts.extensions.get::<Operator>().cloned();
        let operator = operator.ok_or_else(|| Error::forbidden("nobody has signed in"))?;
        let call = Reader { api: api.clone(), operator };
        match parts.method {
            Method::GET => call.require(None),
            _ => call.require(Some(&format!("{} {}", parts.method, parts.uri.path()))),
        }
    }
}

impl<const ACCESS: usize> Authorized<ACCESS> {
    /// Fails unless the operator also has the access `NEEDED`. A `change` that needs more than read
    /// access is logged.
    pub fn require<const NEEDED: usize>(
        self,
        change: Option<&str>,
    ) -> Result<Authorized<NEEDED>, Error> {
        let Self { api, operator } = self;
        let needed = Access::ALL[NEEDED];
        let Operator { name, access, .. } = &operator;
        if *access < needed {
            return Err(Error::forbidden(format!(
                "{name} has the access {access}, and this needs {needed}: ask an administrator"
            )));
        }
        if let Some(change) = change
            && needed > Access::Read
            && name != OWNER
        {
            tracing::info!("the operator {name} asks for {change}");
        }
        Ok(Authorized { api, operator })
    }

    /// Removes the credentials and the query string from an external URL, unless the operator is an
    /// administrator.
    pub fn redact_url(&self, url: &mut String) {
        if self.operator.access < Access::Admin {
            if is_http(url) {
                *url = redacted_url(url);
            } else if url.starts_with("magnet:") {
                *url = url
                    .parse()
                    .map(|it: Magnet| format!("magnet:?xt=urn:btih:{}", it.info_hash))
                    .unwrap_or_default();
            }
        }
    }

    /// Rejects a path on the node's machine that this operator may not read or write. Access to any
    /// path would give away the node's keys.
    pub async fn check_path(&self, path: &Path) -> Result<(), Error> {
        if self.operator.access == Access::Admin {
            return Ok(());
        }
        let folders = self.home().config.api_folders.clone();
        let named = path.to_owned();
        #[cfg(feature = "full")]
        let folders = [folders, self.api.uploads.folders_of(&self.operator.name)].concat();
        let own =
            [self.home().dir.clone(), self.downloader().transfers.folders().root().to_owned()];
        let is_inside = blocking(move || {
            if let Ok(Some(url)) = BucketUrl::of(&named) {
                let mut prefixes =
                    folders.iter().filter_map(|folder| BucketUrl::of(folder).ok()?);
                return prefixes.any(|prefix| url.strip_prefix(&prefix).is_some());
            }
            let folders = folders.iter().filter_map(|folder| folder.canonicalize().ok());
            // An allowed folder that contains the home or the storage gives access neither to that nor
            // to its parent folders.
            let allows = |folder: PathBuf, path: &Path| {
                let is_apart = |own: &PathBuf| {
                    (!path.starts_with(own) || folder.starts_with(own) && folder != *own)
                        && !own.starts_with(path)
                };
                path.starts_with(&folder) && own.iter().all(is_apart)
            };
            resolved(&named).is_some_and(|path| folders.into_iter().any(|it| allows(it, &path)))
        });
        if is_inside.await {
            return Ok(());
        }
        Err(Error::forbidden(format!(
            "{} may not name {path:?}: upload the files, or have a folder added to api.folders",
            self.operator.name
        )))
    }
}

/// Resolves the symbolic links in an absolute path, whose last components need not exist yet.
fn resolved(path: &Path) -> Option<PathBuf> {
    if path.is_relative() || path.components().any(|part| part == Component::ParentDir) {
        return None;
    }
    let existing = path.ancestors().find(|start| start.symlink_metadata().is_ok())?;
    Some(existing.canonicalize().ok()?.join(path.strip_prefix(existing).ok()?))
}
