//! A client of a node's API, with one token.

use std::fs;

use serde_json::{Value, json};

use crate::harness::Node;
use crate::http::{receive, send};

pub struct ApiClient {
    pub origin: String,
    pub token: String,
}

#[derive(Debug)]
pub struct Response {
    pub status: u16,
    pub head: String,
    pub text: String,
}

impl Response {
    /// The body of a success.
    #[track_caller]
    pub fn json(&self) -> Value {
        assert_eq!(self.status, 200, "{self:?}");
        serde_json::from_str(&self.text).unwrap()
    }

    #[track_caller]
    pub fn refused(&self, status: u16, words: &str) {
        let is_problem = self.head.contains("application/problem+json");
        assert!(self.status == status && is_problem && self.text.contains(words), "{self:?}");
    }
}

impl ApiClient {
    pub fn owner(node: &Node) -> Self {
        let origin = format!("http://{}", node.status()["api"].as_str().unwrap());
        Self { origin, token: fs::read_to_string(node.home.join("api.token")).unwrap() }
    }

    /// A new operator, which is called after its access.
    pub fn operator(node: &Node, access: &str) -> Self {
        let added = node.json(&["operator", "add", access, "--access", access]);
        Self::owner(node).with(added["token"].as_str().unwrap())
    }

    pub fn with(&self, token: &str) -> Self {
        Self { origin: self.origin.clone(), token: token.to_owned() }
    }

    pub fn authorization(&self) -> String {
        format!("Authorization: Bearer {}\r\n", self.token)
    }

    /// `route` is a method and a path, which is below /api/v1 unless it starts with a slash.
    pub fn raw(&self, route: &str, headers: &str, body: &[u8]) -> Response {
        let (method, path) = route.split_once(' ').unwrap();
        let base = if path.starts_with('/') { "" } else { "/api/v1/" };
        let url = format!("{}{base}{path}", self.origin);
        let headers = self.authorization() + headers;
        let (head, body) = receive(send(method, &url, &headers, body));
        let text = String::from_utf8_lossy(&body).into_owned();
        Response { status: head[9..12].parse().unwrap(), head, text }
    }

    pub fn call(&self, route: &str, body: Value) -> Response {
        self.raw(route, "Content-Type: application/json\r\n", body.to_string().as_bytes())
    }

    pub fn ask(&self, route: &str) -> Response {
        self.raw(route, "", &[])
    }

    /// Sends files, and gives the path by which to publish them.
    pub fn upload(&self, files: &[(&str, &str)]) -> Value {
        let id = self.call("POST uploads", json!({})).json()["id"].as_str().unwrap().to_owned();
        let put = |(name, text): &(&str, &str)| {
            self.raw(&format!("PUT uploads/{id}?name={name}"), "", text.as_bytes()).json()
        };
        Vec::from_iter(files.iter().map(put))[0]["path"].clone()
    }
}
