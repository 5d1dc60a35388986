//! Plain HTTP on loopback: a client, and a server of files that can be changed.

use std::collections::HashMap;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::{Arc, Mutex};

use axum::extract::Request;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Redirect, Response};
use sha2::{Digest, Sha256};
use tokio::runtime::Runtime;

#[derive(Debug, PartialEq)]
pub struct Fetched<B = String> {
    pub status: u16,
    pub etag: String,
    pub body: B,
}

/// Sends a request with further `headers`, each of which ends its line.
pub fn send(method: &str, url: &str, headers: &str, body: &[u8]) -> TcpStream {
    let (host, path) = url.strip_prefix("http://").unwrap().split_once('/').unwrap();
    let own = if headers.contains("Host: ") { String::new() } else { format!("Host: {host}\r\n") };
    let mut stream = TcpStream::connect(host).unwrap();
    let length = body.len();
    let head =
        format!("{method} /{path} HTTP/1.0\r\n{own}{headers}Content-Length: {length}\r\n\r\n");
    stream.write_all(&[head.as_bytes(), body].concat()).unwrap();
    stream
}

/// The head and the body of the response.
pub fn receive(mut stream: TcpStream) -> (String, Vec<u8>) {
    let mut response = Vec::new();
    stream.read_to_end(&mut response).unwrap();
    let body = response.split_off(response.windows(4).position(|w| w == b"\r\n\r\n").unwrap() + 4);
    (String::from_utf8(response).unwrap(), body)
}

/// A GET with further `headers`.
pub fn fetch_bytes(url: &str, headers: &str) -> Fetched<Vec<u8>> {
    let (head, body) = receive(send("GET", url, headers, &[]));
    let etag = head.lines().find_map(|line| line.strip_prefix("etag: ")).unwrap_or_default();
    Fetched { status: head[9..12].parse().unwrap(), etag: etag.to_owned(), body }
}

/// The same, for text.
pub fn fetch(url: &str, headers: &str) -> Fetched {
    let Fetched { status, etag, body } = fetch_bytes(url, headers);
    Fetched { status, etag, body: String::from_utf8(body).unwrap() }
}

#[derive(Default)]
struct State {
    files: HashMap<String, Vec<u8>>,
    redirects: HashMap<String, String>,
    /// The `Retry-After` that the next request for a path gets.
    waits: HashMap<String, String>,
    answers: Vec<(String, u16)>,
}

impl State {
    fn serve(&mut self, request: &Request) -> Response {
        let path = request.uri().to_string();
        if let Some(wait) = self.waits.remove(&path) {
            let later = [(header::RETRY_AFTER, wait)];
            return (StatusCode::SERVICE_UNAVAILABLE, later).into_response();
        }
        if let Some(to) = self.redirects.get(&path) {
            return Redirect::to(to).into_response();
        }
        let Some(file) = self.files.get(&path) else {
            return StatusCode::SERVICE_UNAVAILABLE.into_response();
        };
        let etag = format!("\"{}\"", data_encoding::HEXLOWER.encode(&Sha256::digest(file)));
        match request.headers().get(header::IF_NONE_MATCH) {
            Some(known) if known == &etag => StatusCode::NOT_MODIFIED.into_response(),
            _ => ([(header::ETAG, etag)], file.clone()).into_response(),
        }
    }
}

/// Serves `router` at the URL that it gives, for as long as the runtime is kept.
pub fn listen(router: axum::Router) -> (String, Runtime) {
    let mut runtime = tokio::runtime::Builder::new_multi_thread();
    let runtime = runtime.worker_threads(1).enable_all().build().unwrap();
    let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    runtime.spawn(axum::serve(listener, router).into_future());
    (url, runtime)
}

/// An HTTP server that notes each request's path and query.
pub struct Server {
    pub url: String,
    state: Arc<Mutex<State>>,
    _runtime: Runtime,
}

impl Server {
    /// Serves files with ETags. A path that has no file gets 503.
    pub fn new() -> Self {
        Self::with(State::serve)
    }

    /// `answer` is also told how many requests came before.
    pub fn answering(
        answer: impl Fn(&Request, usize) -> Response + Clone + Send + Sync + 'static,
    ) -> Self {
        Self::with(move |state, request| answer(request, state.answers.len()))
    }

    fn with(
        answer: impl Fn(&mut State, &Request) -> Response + Clone + Send + Sync + 'static,
    ) -> Self {
        let state = Arc::<Mutex<State>>::default();
        let shared = state.clone();
        let (url, _runtime) =
            listen(axum::Router::new().fallback(async move |request: Request| {
                let mut state = shared.lock().unwrap();
                let response = answer(&mut state, &request);
                state.answers.push((request.uri().to_string(), response.status().as_u16()));
                response
            }));
        Self { url, state, _runtime }
    }

    /// The path and query of each request so far.
    pub fn seen(&self) -> Vec<String> {
        self.state.lock().unwrap().answers.iter().map(|(path, _)| path.clone()).collect()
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
