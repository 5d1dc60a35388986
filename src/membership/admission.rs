//! The authority's side of membership: exchanging an invitation for a certificate.

use std::net::SocketAddr;
use std::sync::Arc;

use axep_certs::{Certificate, same_key};
use axep_core::object::{Digest, format_rfc3339, unix_time};
use axep_store::{AuditAction, AuditEvent, StoredInvitation};
use axum::body::Bytes;
use axum::extract::{ConnectInfo, DefaultBodyLimit, State};
use axum::http::StatusCode;
use axum::routing::post;
use axum::{Json, Router};
use data_encoding::BASE64;
use serde::{Deserialize, Serialize};

use super::register::Register;
use crate::error::{Error, ErrorKind};
use crate::home::config::Config;

/// A join request takes about 400 bytes, and a request for a replacement about 600.
const MAX_JOIN_REQUEST_BYTES: usize = 8 << 10;

/// How the refusal of an expired invitation starts.
pub const EXPIRED: &str = "this invitation expired at";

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

/// The state of the routes.
struct Registrar {
    register: Arc<Register>,
    serves_webcache: bool,
    webcaches: Vec<String>,
}

/// The only routes for clients without a valid certificate.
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
    let replace = async |State(registrar): State<Arc<Registrar>>, request: Bytes| {
        let replaced = registrar.replace(&request).await.map(|next| next.der().to_vec());
        replaced.map_err(|error| (StatusCode::FORBIDDEN, error.to_string()))
    };
    let serves_webcache = config.serve_webcache;
    let webcaches = config.webcaches.clone();
    let routes = Router::new().route("/join", post(join)).route("/replace", post(replace));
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
        let StoredInvitation { name, role, expires, certificate } = invited.ok_or_else(|| {
            refused("the authority does not know this invitation, or has cancelled or replaced it")
        })?;
        match certificate {
            // This is a retry, because the answer to this key's first request was lost, or was
            // dated by a wrong clock.
            Some(mut issued) if same_key(&issued, &request) => {
                if issued.member()?.is_not_yet_valid() {
                    issued = self.register.renew(&issued).await?;
                }
                return Ok(self.response(&issued));
            }
            Some(_) => return Err(refused("this invitation has been used")),
            None if unix_time() >= expires => {
                return Err(refused(&format!("{EXPIRED} {}", format_rfc3339(expires))));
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

    /// Answers the renewal request of a member whose certificate is not yet valid. No hub accepts
    /// that member, so it cannot ask in the usual way.
    async fn replace(&self, request: &[u8]) -> Result<Certificate, Error> {
        let held = self.register.trust.verify_renewal(request)?;
        if !held.member()?.is_not_yet_valid() {
            let now = format_rfc3339(unix_time());
            return Err(Error::forbidden(format!("the authority's clock says {now}")));
        }
        self.register.renew(&held).await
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
