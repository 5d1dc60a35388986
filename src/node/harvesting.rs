//! OAI-PMH on a node: a hub's provider, and where this member's harvesters find each hub's.

use std::sync::Arc;

use axep_certs::Role;
use axep_net::link::dialable;
use axep_store::Store;
use axum::response::Response;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Error, Home, Node};
use crate::oai;
use crate::oai::{Call, Provider, Repository};

/// A hub's OAI-PMH provider.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Endpoint {
    pub hub: String,
    /// For this member's harvester. It is a secret.
    pub url: String,
    /// For anybody, if this node is that hub and has a port for outsiders.
    pub public: Option<String>,
}

/// The provider of a hub.
pub(super) async fn provider(home: &Home, store: &Store) -> Result<Option<Arc<Provider>>, Error> {
    let (member, config) = (home.identity.member(), &home.config);
    if member.role != Role::Hub {
        return Ok(None);
    }
    let name = config.oai_name.clone().unwrap_or_else(|| member.name.clone());
    let repository = Repository { name, email: config.oai_email.clone() };
    Ok(Some(Arc::new(Provider::open(store.clone(), repository).await?)))
}

impl Node {
    /// The hubs that are online, each with the URL that `url` gives its name.
    pub(crate) async fn oai_endpoints(
        &self,
        url: impl Fn(&str) -> String,
    ) -> Result<Vec<Endpoint>, Error> {
        let hubs = self.who().await?.members.into_iter().filter(|it| it.role == Role::Hub);
        let endpoint = |hub: String| {
            let port = self.0.overlay.public_port().filter(|_| hub == self.name());
            let public = port.map(|port| format!("http://{}{}", dialable(&port), oai::PATH));
            Endpoint { url: url(&hub), public, hub }
        };
        Ok(hubs.map(|hub| endpoint(hub.name)).collect())
    }

    /// Answers a harvester on this member's side, who has shown its secret.
    pub(crate) async fn serve_harvester(&self, hub: &str, call: Call) -> Response {
        let address = self.hub_address(hub).await.map_err(|error| error.to_string());
        self.0.relay.pass(address, call).await
    }

    async fn hub_address(&self, hub: &str) -> Result<String, Error> {
        self.0.overlay.check_standing()?;
        if hub == self.name() && self.0.provider.is_some() {
            return Ok(dialable(&self.0.listen.to_string()));
        }
        if let Some((_, address)) = self.0.overlay.hubs().into_iter().find(|(name, _)| name == hub)
        {
            return Ok(address);
        }
        let mut online = self.who().await?.members.into_iter();
        let found = online.find(|member| member.role == Role::Hub && member.name == hub);
        found.map(|hub| dialable(&hub.address)).ok_or_else(|| {
            Error::not_found(format!(
                "the hub {hub} is not online: `axep oai` lists those that are"
            ))
        })
    }
}
