//! Plain HTTP on loopback: a client, and a server of files that can be changed.

use std::collections::HashMap;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::{Arc, Mutex};

use axum::extract::Request;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Redirect};
use sha2::{Digest, Sha256};

pub struct Fetched {
    pub status: u16,
    pub etag: String,
    pub body: String,
}

/// A GET with further `headers`, each of which ends its line.
pub fn fetch(url: &str, headers: &str) -> Fetched {
    let (host, path) = url.strip_prefix("http://").unwrap().split_once('/').unwrap();
    let (mut stream, mut response) = (TcpStream::connect(host).unwrap(), String::new());
    write!(stream, "GET /{path} HTTP/1.0\r\nHost: {host}\r\n{headers}\r\n").unwrap();
    stream.read_to_string(&mut response).unwrap();
    let (head, body) = response.split_once("\r\n\r\n").unwrap();
    let etag = head.lines().find_map(|line| line.strip_prefix("etag: ")).unwrap_or_default();
    Fetched { status: head[9..12].parse().unwrap(), etag: etag.to_owned(), body: body.to_owned() }
}

#[derive(Default)]
struct State {
    files: HashMap<String, Vec<u8>>,
    redirects: HashMap<String, String>,
    /// The `Retry-After` that the next request for a path gets.
    waits: HashMap<String, String>,
    answers: Vec<(String, u16)>,
}

/// Serves files with ETags. A path that has no file gets 503.
pub struct Server {
    pub url: String,
    state: Arc<Mutex<State>>,
    _runtime: tokio::runtime::Runtime,
}

impl Server {
    pub fn new() -> Self {
        let state = Arc::<Mutex<State>>::default();
        let shared = state.clone();
        let router = axum::Router::new().fallback(async move |request: Request| {
            let (mut state, path) = (shared.lock().unwrap(), request.uri().to_string());
            let file = state.files.get(&path).cloned();
            let response = file.map_or(StatusCode::SERVICE_UNAVAILABLE.into_response(), |file| {
                let etag =
                    format!("\"{}\"", data_encoding::HEXLOWER.encode(&Sha256::digest(&file)));
                match request.headers().get(header::IF_NONE_MATCH) {
                    Some(known) if known == &etag => StatusCode::NOT_MODIFIED.into_response(),
                    _ => ([(header::ETAG, etag)], file).into_response(),
                }
            });
            let moved = state.redirects.get(&path).map(|to| Redirect::to(to).into_response());
            let busy = |wait| (StatusCode::SERVICE_UNAVAILABLE, [(header::RETRY_AFTER, wait)]);
            let busy = state.waits.remove(&path).map(|wait| busy(wait).into_response());
            let response = busy.or(moved).unwrap_or(response);
            state.answers.push((path, response.status().as_u16()));
            response
        });
        let mut runtime = tokio::runtime::Builder::new_multi_thread();
        let runtime = runtime.worker_threads(1).enable_all().build().unwrap();
        let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        runtime.spawn(axum::serve(listener, router).into_future());
        Self { url, state, _runtime: runtime }
    }

    /// Puts a file at `path`, and gives its URL.
    pub fn put(&self, path: &str, bytes: impl Into<Vec<u8>>) -> String {
        self.state.lock().unwrap().files.insert(path.to_owned(), bytes.into());
        format!("{}{path}", self.url)
    }

    /// Sends whoever asks for `path` on to the URL `to`, and gives the URL of `path`.
    pub fn redirect(&self, path: &str, to: &str) -> String {
        self.state.lock().unwrap().redirects.insert(path.to_owned(), to.to_owned());
        format!("{}{path}", self.url)
    }

    /// Tells whoever next asks for `path` to come back after `wait`.
    pub fn busy(&self, path: &str, wait: &str) {
        self.state.lock().unwrap().waits.insert(path.to_owned(), wait.to_owned());
    }

    /// How many requests have come.
    pub fn requests(&self) -> usize {
        self.state.lock().unwrap().answers.len()
    }

    /// The status of each answer for `path` so far.
    pub fn answers(&self, path: &str) -> Vec<u16> {
        let state = self.state.lock().unwrap();
        state.answers.iter().filter(|(asked, _)| asked == path).map(|(_, status)| *status).collect()
    }
}
