//! The authority's side of membership: invitations, and exchanging one for a certificate.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axep_certs::{Certificate, Invitation, Role, same_key};
use axep_core::object::{Digest, time_text, unix_time};
use axep_store::{AuditAction, AuditEvent, Invited};
use axum::extract::{ConnectInfo, DefaultBodyLimit, State};
use axum::http::StatusCode;
use axum::routing::post;
use axum::{Json, Router};
use data_encoding::BASE64;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::register::{Certified, Register};
use super::service::MembershipService;
use super::time::seconds;
use crate::error::{Error, ErrorKind};
use crate::home::config::Config;

/// An application takes some 400 bytes.
const MAX_APPLICATION_BYTES: usize = 8 << 10;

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
    /// When it lapses, in RFC 3339.
    pub expires: String,
}

/// What a joining node sends, both in base64.
#[derive(Serialize, Deserialize)]
pub struct Application {
    secret: String,
    /// A PKCS #10 request.
    request: String,
}

impl Application {
    pub fn new(secret: &[u8], request: &[u8]) -> Self {
        Self { secret: BASE64.encode(secret), request: BASE64.encode(request) }
    }
}

/// What it gets back.
#[derive(Serialize, Deserialize)]
pub struct Welcome {
    pub certificate: String,
    pub authority: String,
    /// The revocation list, in PEM like those two.
    pub revocations: Option<String>,
    /// Whether the node that answers has a WebCache at `/gwc`.
    pub serves_webcache: bool,
    pub webcaches: Vec<String>,
}

/// Lets new members in.
struct Registrar {
    register: Arc<Register>,
    serves_webcache: bool,
    webcaches: Vec<String>,
}

/// The one route for callers without a certificate.
pub fn router(register: Arc<Register>, config: &Config) -> Router {
    let join = async |State(registrar): State<Arc<Registrar>>,
                      ConnectInfo(from): ConnectInfo<SocketAddr>,
                      Json(application): Json<Application>| {
        let welcome = registrar.admit(application).await.map(Json);
        if let Err(error) = &welcome {
            let why = format!("joining: {error}");
            registrar.register.store.audit(AuditEvent::of_stranger(
                AuditAction::Refused,
                from.ip(),
                why,
            ));
        }
        welcome.map_err(|error| match error.kind() {
            ErrorKind::Failed => (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()),
            _ => (StatusCode::FORBIDDEN, error.to_string()),
        })
    };
    let (serves_webcache, webcaches) = (config.serve_webcache, config.webcaches.clone());
    let routes = Router::new().route("/join", post(join));
    let routes = routes.layer(DefaultBodyLimit::max(MAX_APPLICATION_BYTES));
    routes.with_state(Arc::new(Registrar { register, serves_webcache, webcaches }))
}

impl Registrar {
    async fn admit(&self, application: Application) -> Result<Welcome, Error> {
        let refused = |why: &str| {
            Error::new(ErrorKind::Forbidden, format!("{why}: ask for a new invitation"))
        };
        let decode = |text: &str| {
            BASE64.decode(text.as_bytes()).map_err(|_| refused("the request is malformed"))
        };
        let (digest, request) =
            (Digest::of(&decode(&application.secret)?), decode(&application.request)?);
        let invited = self.register.store.invitation(&digest.0).await?;
        let Invited { name, role, expires, certificate } =
            invited.ok_or_else(|| refused("the authority does not know this invitation"))?;
        match certificate {
            // The answer to this key's first request was lost.
            Some(issued) if same_key(&issued, &request) => return Ok(self.welcome(&issued)),
            Some(_) => return Err(refused("this invitation has been used")),
            None if unix_time() >= expires => {
                return Err(refused(&format!("this invitation expired at {}", time_text(expires))));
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
        tracing::info!("{name} has joined as a {role}");
        Ok(self.welcome(&certificate))
    }

    fn welcome(&self, certificate: &Certificate) -> Welcome {
        Welcome {
            certificate: certificate.to_pem(),
            authority: self.register.authority.certificate().to_pem(),
            revocations: self.register.trust.revocations().map(|list| list.to_pem()),
            serves_webcache: self.serves_webcache,
            webcaches: self.webcaches.clone(),
        }
    }
}

impl MembershipService {
    /// Makes an invitation that works once, within `lifetime`.
    pub async fn invite(
        &self,
        name: &str,
        role: Role,
        lifetime: Duration,
        address: String,
    ) -> Result<Invite, Error> {
        axep_certs::check_name(name)?;
        self.register()?.check_vacant(name).await?;

        let invitation = Invitation::new(&self.identity, name, role, &address, lifetime);
        let invitation = invitation.map_err(Error::usage)?;
        let expires = seconds(invitation.expires);
        let invited = Invited { name: name.to_owned(), role, expires, certificate: None };
        self.store.invite(&invitation.secret_digest(), &invited).await?;
        let (invitation, expires) = (invitation.to_string(), time_text(expires));
        Ok(Invite { invitation, name: invited.name, role, address, expires })
    }

    /// Everyone whom the authority has certified.
    pub async fn members(&self) -> Result<Vec<Certified>, Error> {
        self.register()?.members().await
    }
}
