//! The authority's side of membership: invitations, and exchanging one for a certificate.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axep_certs::{Certificate, Invitation, Role, same_key};
use axep_core::object::{Digest, format_rfc3339, unix_time};
use axep_store::{AuditAction, AuditEvent, StoredInvitation};
use axum::extract::{ConnectInfo, DefaultBodyLimit, State};
use axum::http::StatusCode;
use axum::routing::post;
use axum::{Json, Router};
use data_encoding::BASE64;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::register::{Certified, Register};
use super::service::MembershipService;
use super::time::unix_seconds;
use crate::error::{Error, ErrorKind};
use crate::home::config::Config;

/// A join request takes about 400 bytes.
const MAX_JOIN_REQUEST_BYTES: usize = 8 << 10;

/// An invitation that has just been made.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Invite {
    /// The line to give to `axep join`. It is a secret until it has been used.
    pub invitation: String,
    /// The name that it grants.
    pub name: String,
    /// The role that it grants.
    pub role: Role,
    /// Where the joining node will look for the authority.
    pub address: String,
    /// When it expires, in RFC 3339.
    pub expires: String,
}

/// What a joining node sends. Both fields are in base64.
#[derive(Serialize, Deserialize)]
pub struct JoinRequest {
    secret: String,
    /// A PKCS #10 request.
    request: String,
}

impl JoinRequest {
    pub fn new(secret: &[u8], request: &[u8]) -> Self {
        Self { secret: BASE64.encode(secret), request: BASE64.encode(request) }
    }
}

/// The authority's answer to a [`JoinRequest`].
#[derive(Serialize, Deserialize)]
pub struct JoinResponse {
    pub certificate: String,
    pub authority: String,
    /// The revocation list, in PEM like the two certificates.
    pub revocations: Option<String>,
    /// Whether the node that answers has a WebCache at `/gwc`.
    pub serves_webcache: bool,
    pub webcaches: Vec<String>,
}

/// The state of the `/join` route.
struct Registrar {
    register: Arc<Register>,
    serves_webcache: bool,
    webcaches: Vec<String>,
}

/// The `/join` route, which is the only one for clients without a certificate.
pub fn router(register: Arc<Register>, config: &Config) -> Router {
    let join = async |State(registrar): State<Arc<Registrar>>,
                      ConnectInfo(from): ConnectInfo<SocketAddr>,
                      Json(join_request): Json<JoinRequest>| {
        let response = registrar.admit(join_request).await.map(Json);
        if let Err(error) = &response {
            let why = format!("joining: {error}");
            registrar.register.store.audit(AuditEvent::from_address(
                AuditAction::Refused,
                from.ip(),
                why,
            ));
        }
        response.map_err(|error| match error.kind() {
            ErrorKind::Failed => (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()),
            _ => (StatusCode::FORBIDDEN, error.to_string()),
        })
    };
    let serves_webcache = config.serve_webcache;
    let webcaches = config.webcaches.clone();
    let routes = Router::new().route("/join", post(join));
    let routes = routes.layer(DefaultBodyLimit::max(MAX_JOIN_REQUEST_BYTES));
    routes.with_state(Arc::new(Registrar { register, serves_webcache, webcaches }))
}

impl Registrar {
    async fn admit(&self, join_request: JoinRequest) -> Result<JoinResponse, Error> {
        let refused = |why: &str| {
            Error::new(ErrorKind::Forbidden, format!("{why}: ask for a new invitation"))
        };
        let decode = |text: &str| {
            BASE64.decode(text.as_bytes()).map_err(|_| refused("the request is malformed"))
        };
        let digest = Digest::of(&decode(&join_request.secret)?);
        let request = decode(&join_request.request)?;
        let invited = self.register.store.invitation(&digest.0).await?;
        let StoredInvitation { name, role, expires, certificate } =
            invited.ok_or_else(|| refused("the authority does not know this invitation"))?;
        match certificate {
            // This is a retry, because the answer to this key's first request was lost.
            Some(issued) if same_key(&issued, &request) => return Ok(self.response(&issued)),
            Some(_) => return Err(refused("this invitation has been used")),
            None if unix_time() >= expires => {
                return Err(refused(&format!(
                    "this invitation expired at {}",
                    format_rfc3339(expires)
                )));
            }
            None => {}
        }
        let admitted = self.register.admit(&name, role, &request, &digest.0).await;
        let certificate = admitted.map_err(|error| match error.kind() {
            ErrorKind::Conflict => refused(&format!("somebody has joined as {name} meanwhile")),
            _ => error,
        })?;
        self.register.store.audit(AuditEvent::new(
            AuditAction::Joined,
            &name,
            format!("as a {role}"),
        ));
        tracing::info!(member = %name, "{name} has joined as a {role}");
        Ok(self.response(&certificate))
    }

    fn response(&self, certificate: &Certificate) -> JoinResponse {
        JoinResponse {
            certificate: certificate.to_pem(),
            authority: self.register.authority.certificate().to_pem(),
            revocations: self.register.trust.revocations().map(|list| list.to_pem()),
            serves_webcache: self.serves_webcache,
            webcaches: self.webcaches.clone(),
        }
    }
}

impl MembershipService {
    /// Creates a single-use invitation that is valid for `lifetime`, and names `address` as the
    /// authority's.
    pub async fn invite(
        &self,
        name: &str,
        role: Role,
        lifetime: Duration,
        address: String,
    ) -> Result<Invite, Error> {
        axep_certs::check_name(name)?;
        self.register()?.check_name_is_free(name).await?;

        let invitation = Invitation::new(&self.identity, name, role, &address, lifetime);
        let invitation = invitation.map_err(Error::usage)?;
        let expires = unix_seconds(invitation.expires);
        let invited = StoredInvitation { name: name.to_owned(), role, expires, certificate: None };
        self.store.invite(&invitation.secret_digest(), &invited).await?;
        let invitation = invitation.to_string();
        let expires = format_rfc3339(expires);
        Ok(Invite { invitation, name: invited.name, role, address, expires })
    }

    /// Everyone whom the authority has certified.
    pub async fn members(&self) -> Result<Vec<Certified>, Error> {
        self.register()?.members().await
    }
}
