//! The HTTP client through which the command line calls the API.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use axep_net::link::{dialable, direct_http_builder, root_cause};
use reqwest::{Method, RequestBuilder, Response};
use serde::Serialize;
use serde::de::DeserializeOwned;
use url::Url;

use super::problem::Problem;
use crate::error::{Error, ErrorKind};
use crate::home::Home;

/// Talks to the node that runs in a home.
pub struct Client {
    http: reqwest::Client,
    base: Url,
    token: String,
    home: PathBuf,
}

fn not_running(home: &Path) -> Error {
    let home = home.display();
    Error::new(
        ErrorKind::Unavailable,
        format!("the node is not running: start it with `axep --home {home} run`"),
    )
}

impl Client {
    pub fn connect(home: &Path) -> Result<Self, Error> {
        let (address, token) = Home::locate_api(home)?.ok_or_else(|| not_running(home))?;
        // The API is plain HTTP, but `reqwest` needs TLS settings. These trust no certificate.
        let tls = rustls::ClientConfig::builder_with_provider(Arc::new(
            rustls::crypto::aws_lc_rs::default_provider(),
        ));
        let tls = tls.with_safe_default_protocol_versions().map_err(Error::failed)?;
        let tls = tls.with_root_certificates(rustls::RootCertStore::empty()).with_no_client_auth();
        let base = format!("http://{}/api/v1", dialable(&address.to_string()));
        Ok(Self {
            http: direct_http_builder(tls).build().map_err(Error::failed)?,
            base: base.parse().map_err(Error::failed)?,
            token,
            home: home.to_owned(),
        })
    }

    pub async fn get<T: DeserializeOwned>(
        &self,
        path: &[&str],
        query: &impl Serialize,
    ) -> Result<T, Error> {
        self.send(self.request(Method::GET, path)?.query(query)).await
    }

    pub async fn delete<T: DeserializeOwned>(
        &self,
        path: &[&str],
        query: &impl Serialize,
    ) -> Result<T, Error> {
        self.send(self.request(Method::DELETE, path)?.query(query)).await
    }

    pub async fn post<T: DeserializeOwned>(
        &self,
        path: &[&str],
        body: &impl Serialize,
    ) -> Result<T, Error> {
        self.send(self.request(Method::POST, path)?.json(body)).await
    }

    fn request(&self, method: Method, path: &[&str]) -> Result<RequestBuilder, Error> {
        // As a path segment, any of these would change which route is called.
        if let Some(name) = path.iter().find(|name| matches!(**name, "" | "." | "..")) {
            return Err(Error::usage(format!("{name:?} names nothing: give an AXOID, ID or name")));
        }
        let mut url = self.base.clone();
        if let Ok(mut segments) = url.path_segments_mut() {
            segments.extend(path);
        }
        Ok(self.http.request(method, url).bearer_auth(&self.token))
    }

    /// Sends a POST whose response is not JSON and may be large, and returns it unread.
    pub async fn download(&self, path: &[&str], body: &impl Serialize) -> Result<Response, Error> {
        self.respond(self.request(Method::POST, path)?.json(body)).await
    }

    async fn send<T: DeserializeOwned>(&self, request: RequestBuilder) -> Result<T, Error> {
        self.respond(request).await?.json().await.map_err(|error| self.transport_error(error))
    }

    async fn respond(&self, request: RequestBuilder) -> Result<Response, Error> {
        let response = request.send().await.map_err(|error| self.transport_error(error))?;
        if response.status().is_success() {
            return Ok(response);
        }
        let Problem { kind, detail, .. } =
            response.json().await.map_err(|e| self.transport_error(e))?;
        Err(Error::new(kind, detail))
    }

    /// The whole URL for a path on the API's port.
    pub fn url_of(&self, path: &str) -> String {
        self.base.origin().ascii_serialization() + path
    }

    /// Explains why a request or its response did not get through.
    pub fn transport_error(&self, error: reqwest::Error) -> Error {
        match root_cause(&error) {
            _ if error.is_connect() => not_running(&self.home),
            cause if error.is_builder() => {
                Error::usage(format!("this cannot be sent to the node: {cause}"))
            }
            cause => Error::new(
                ErrorKind::Unavailable,
                format!("the node closed the connection ({cause}): see its log"),
            ),
        }
    }
}
