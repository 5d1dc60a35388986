//! OAI-PMH on a node: a hub's provider, and the gateway through which this member's harvesters
//! reach any hub.

use std::net::SocketAddr;
use std::sync::Arc;

use axep_certs::Role;
use axep_net::link::dialable;
use axep_store::Store;
use axum::response::Response;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::error::Error;
use crate::home::Home;
use crate::oai;
use crate::oai::{HarvestRequest, OaiProxy, Provider, Repository};
use crate::overlay::Overlay;

/// A hub's OAI-PMH provider.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Endpoint {
    pub hub: String,
    /// The secret URL for this member's harvester.
    pub url: String,
    /// The URL for anybody, if this node is that hub and has a public port.
    pub public: Option<String>,
}

/// Opens the OAI-PMH provider, if the home is a hub's.
pub async fn open_provider(home: &Home, store: &Store) -> Result<Option<Arc<Provider>>, Error> {
    let member = home.identity.member();
    let config = &home.config;
    if member.role != Role::Hub {
        return Ok(None);
    }
    let name = config.oai_name.clone().unwrap_or_else(|| member.name.clone());
    let repository = Repository { name, email: config.oai_email.clone() };
    Ok(Some(Arc::new(Provider::open(store.clone(), repository).await?)))
}

/// Passes the requests of this member's harvesters on to the hubs.
pub struct OaiGateway {
    /// This member's name.
    pub member: String,
    /// The members' port, as it is bound.
    pub listen: SocketAddr,
    /// This node's own provider, if it is a hub.
    pub provider: Option<Arc<Provider>>,
    pub relay: OaiProxy,
    pub overlay: Arc<Overlay>,
}

impl OaiGateway {
    /// The hubs that are online, each with the URL that `url` gives its name.
    pub async fn endpoints(&self, url: impl Fn(&str) -> String) -> Result<Vec<Endpoint>, Error> {
        let (members, _) = self.overlay.who().await?;
        let hubs = members.into_iter().filter(|it| it.role == Role::Hub);
        let endpoint = |hub: String| {
            let port = if hub == self.member { self.overlay.public_port() } else { None };
            let public = port.map(|port| format!("http://{}{}", dialable(&port), oai::PATH));
            Endpoint { url: url(&hub), public, hub }
        };
        Ok(hubs.map(|hub| endpoint(hub.name)).collect())
    }

    /// Relays the request of one of this member's harvesters, whose key has been checked, to a hub.
    pub async fn serve_harvester(&self, hub: &str, call: HarvestRequest) -> Response {
        let address = self.hub_address(hub).await.map_err(|error| error.to_string());
        self.relay.forward(address, call).await
    }

    async fn hub_address(&self, hub: &str) -> Result<String, Error> {
        self.overlay.check_membership()?;
        if hub == self.member && self.provider.is_some() {
            return Ok(dialable(&self.listen.to_string()));
        }
        if let Some((_, address)) = self.overlay.hubs().into_iter().find(|(name, _)| name == hub) {
            return Ok(address);
        }
        let (online, _) = self.overlay.who().await?;
        let found =
            online.into_iter().find(|member| member.role == Role::Hub && member.name == hub);
        found.map(|hub| dialable(&hub.address)).ok_or_else(|| {
            Error::not_found(format!(
                "the hub {hub} is not online: `axep oai` lists those that are"
            ))
        })
    }
}
