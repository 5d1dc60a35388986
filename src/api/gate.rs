//! Who gets in, and to what: the checks of name and origin, the token, and each operator's access.

use std::net::{IpAddr, SocketAddr};
use std::ops::Deref;
use std::path::{Component, Path, PathBuf};

use axep_bittorrent::swarm::Magnet;
use axep_core::tasks::blocking;
use axep_net::http::{is_http, shown};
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
use super::{Api, port, problem};
use crate::error::Error;
use crate::node::Node;

/// The routes that also take a token as a password, which is all that some SOAP clients can send.
pub const WEB_SERVICES: &str = "/WebServices/";

/// What every response has, unless it says otherwise.
const HEADERS: [(HeaderName, &str); 5] = [
    (header::CONTENT_SECURITY_POLICY, "default-src 'none'; frame-ancestors 'none'"),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (header::REFERRER_POLICY, "same-origin"),
    (header::CACHE_CONTROL, "no-store"),
    (HeaderName::from_static("cross-origin-resource-policy"), "same-origin"),
];

/// Turns away what a page of another site has sent, and counts every request.
pub async fn screen(State(api): State<Api>, request: Request, next: Next) -> Response {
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
    // Somebody else's name may have been pointed at this machine. An address cannot be.
    if let Some(host) = text(HOST).map(host_of)
        && host.trim_matches(['[', ']']).parse::<IpAddr>().is_err()
        && host != "localhost"
        && !names.contains(&host)
    {
        return Err(Error::forbidden(format!(
            "this node does not answer to the name {host:?}: use its address, or add the name to api.hosts"
        )));
    }
    // A proxy in front may have replaced the host. Another port of its name is another site.
    let is_own = |origin: &str| {
        let (scheme, site) = origin.split_once("://").unwrap_or_default();
        text(HOST).is_some_and(|host| host.eq_ignore_ascii_case(site))
            || scheme == "https" && names.iter().any(|name| name == site)
    };
    match text(ORIGIN).is_none_or(is_own) {
        true => Ok(()),
        false => Err(Error::forbidden("a page of another site may not call this node")),
    }
}

fn token_in(headers: &HeaderMap, may_be_password: bool) -> Option<String> {
    let (scheme, secret) = headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    if may_be_password && scheme.eq_ignore_ascii_case("basic") {
        let login = String::from_utf8(BASE64.decode(secret.trim().as_bytes()).ok()?).ok()?;
        return Some(login.split_once(':')?.1.to_owned());
    }
    scheme.eq_ignore_ascii_case("bearer").then(|| secret.trim().to_owned())
}

/// Lets a request in that has an operator's token. No cookie counts, so no other site can borrow one.
pub async fn admit(
    State(api): State<Api>,
    ConnectInfo(from): ConnectInfo<SocketAddr>,
    Extension(pass): Extension<port::Pass>,
    mut request: Request,
    next: Next,
) -> Response {
    let is_soap = request.uri().path().starts_with(WEB_SERVICES);
    let token = token_in(request.headers(), is_soap);
    let Some(operator) = token.and_then(|token| api.operators.with_token(&token)) else {
        let why = "on the API: the token is missing or wrong";
        api.node.store().audit(AuditEvent::of_stranger(AuditAction::Refused, from.ip(), why));
        return problem::unauthorized(if is_soap { "Basic realm=\"axep\"" } else { "Bearer" });
    };
    pass.grant();
    request.extensions_mut().insert(operator);
    let stopped = api.tasks.stopping();
    match stopped.run_until_cancelled(api.node.unless_stuck(next.run(request))).await {
        Some(Ok(response)) => problem::from_plain(response).await,
        Some(Err(stuck)) => stuck.into_response(),
        None => Error::stopping().into_response(),
    }
}

/// The node, in the hands of an operator who has the access `Access::ALL[NEEDS]` or more.
pub struct Call<const NEEDS: usize> {
    pub api: Api,
    pub operator: Operator,
}

pub type Reader = Call<{ Access::Read as usize }>;
pub type Publisher = Call<{ Access::Publish as usize }>;
pub type Admin = Call<{ Access::Admin as usize }>;

impl<const NEEDS: usize> Deref for Call<NEEDS> {
    type Target = Node;

    fn deref(&self) -> &Node {
        &self.api.node
    }
}

impl<const NEEDS: usize> FromRequestParts<Api> for Call<NEEDS> {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, api: &Api) -> Result<Self, Error> {
        let operator = parts.extensions.get::<Operator>().cloned();
        let operator = operator.ok_or_else(|| Error::forbidden("nobody has signed in"))?;
        let call = Reader { api: api.clone(), operator };
        match parts.method {
            Method::GET => call.raise(None),
            _ => call.raise(Some(&format!("{} {}", parts.method, parts.uri.path()))),
        }
    }
}

impl<const NEEDS: usize> Call<NEEDS> {
    /// The same call with more access. A `change` that needs more than reading goes into the log.
    pub fn raise<const MORE: usize>(self, change: Option<&str>) -> Result<Call<MORE>, Error> {
        let (Self { api, operator }, needed) = (self, Access::ALL[MORE]);
        let Operator { name, access, .. } = &operator;
        if *access < needed {
            return Err(Error::forbidden(format!(
                "{name} has the access {access}, and this needs {needed}: ask an administrator"
            )));
        }
        if let Some(change) = change.filter(|_| needed > Access::Read && name != OWNER) {
            tracing::info!("the operator {name} asks for {change}");
        }
        Ok(Call { api, operator })
    }

    /// Takes the login and the query out of an outside URL, unless this is an administrator.
    pub fn veil(&self, url: &mut String) {
        if self.operator.access < Access::Admin {
            if is_http(url) {
                *url = shown(url);
            } else if url.starts_with("magnet:") {
                *url = url
                    .parse()
                    .map(|it: Magnet| format!("magnet:?xt=urn:btih:{}", it.info_hash))
                    .unwrap_or_default();
            }
        }
    }

    /// Refuses a path on the node's machine that is not this operator's to read or write. Any path
    /// would be as good as the node's keys.
    pub async fn may_name(&self, path: &Path) -> Result<(), Error> {
        if self.operator.access == Access::Admin {
            return Ok(());
        }
        let (folders, named) = (self.home().config.api_folders.clone(), path.to_owned());
        #[cfg(feature = "full")]
        let folders = [folders, self.api.uploads.folders_of(&self.operator.name)].concat();
        let home = self.home().dir.clone();
        let is_inside = blocking(move || {
            let folders = folders.iter().filter_map(|folder| folder.canonicalize().ok());
            // A folder that happens to hold the home opens neither that nor the way down to it.
            let opens = |folder: PathBuf, path: &Path| {
                let is_apart =
                    !path.starts_with(&home) || folder.starts_with(&home) && folder != home;
                path.starts_with(&folder) && is_apart && !home.starts_with(path)
            };
            resolved(&named).is_some_and(|path| folders.into_iter().any(|it| opens(it, &path)))
        });
        is_inside.await.then_some(()).ok_or_else(|| {
            Error::forbidden(format!(
                "{} may not name {path:?}: upload the files, or have a folder added to api.folders",
                self.operator.name
            ))
        })
    }
}

/// Where an absolute path leads, of which the end need not exist yet.
fn resolved(path: &Path) -> Option<PathBuf> {
    if path.is_relative() || path.components().any(|part| part == Component::ParentDir) {
        return None;
    }
    let existing = path.ancestors().find(|start| start.symlink_metadata().is_ok())?;
    Some(existing.canonicalize().ok()?.join(path.strip_prefix(existing).ok()?))
}
