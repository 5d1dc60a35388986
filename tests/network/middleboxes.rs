//! Middleboxes between members: a proxy, a port that passes only TCP, and one that passes nothing.

use std::io::{self, BufRead, BufReader, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, OnceLock};
use std::thread;

/// The proxy's password, and the same in a URL and in a header.
pub const PASSWORD: [&str; 3] = ["s3cr/et", "s3cr%2Fet", "YW5uOnMzY3IvZXQ="];

/// A listener that serves each client in a thread, and notes what each came for.
pub struct Middlebox {
    pub address: String,
    seen: Arc<Mutex<Vec<String>>>,
    stopped: Arc<AtomicBool>,
}

type Note<'a> = &'a dyn Fn(&str);

impl Middlebox {
    pub fn serve(
        address: &str,
        serve: impl Fn(TcpStream, Note) -> io::Result<()> + Clone + Send + 'static,
    ) -> Self {
        let listener = TcpListener::bind(address).unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let this = Self { address, seen: Arc::default(), stopped: Arc::default() };
        let seen = this.seen.clone();
        let stopped = this.stopped.clone();
        listener.set_nonblocking(true).unwrap();
        thread::spawn(move || {
            while !stopped.load(Ordering::Relaxed) {
                let Ok((caller, _)) = listener.accept() else {
                    thread::sleep(std::time::Duration::from_millis(5));
                    continue;
                };
                caller.set_nonblocking(false).unwrap();
                let serve = serve.clone();
                let seen = seen.clone();
                thread::spawn(move || {
                    serve(caller, &|what| seen.lock().unwrap().push(what.into()))
                });
            }
        });
        this
    }

    /// Hangs up on everybody. A member that advertises it is as good as behind NAT.
    pub fn wall(address: &str) -> Self {
        Self::serve(address, |_caller, note| {
            note("a caller");
            Ok(())
        })
    }

    /// Passes TCP on to `target`. Its UDP port leads nowhere.
    pub fn forward(target: String) -> Self {
        Self::forward_later(Arc::new(target.into()))
    }

    /// The same, for a target that has to be told this address before it starts.
    pub fn forward_later(target: Arc<OnceLock<String>>) -> Self {
        Self::serve("127.0.0.1:0", move |caller, note| {
            let target = target.get().ok_or(io::ErrorKind::NotConnected)?;
            note(target);
            splice(caller, TcpStream::connect(target)?)
        })
    }

    /// An HTTP proxy with a login. It connects to `named` in place of any target with a host
    /// name, and also forwards plain requests.
    pub fn proxy(named: String) -> Self {
        Self::serve("127.0.0.1:0", move |mut caller, note| {
            let lines = BufReader::new(&caller).lines().map_while(Result::ok);
            let head: Vec<_> = lines.take_while(|line| !line.is_empty()).take(100).collect();
            let login = format!("proxy-authorization: Basic {}", PASSWORD[2]);
            if !head.iter().any(|line| line.eq_ignore_ascii_case(&login)) {
                note("refused");
                return caller.write_all(b"HTTP/1.1 407 Login\r\nContent-Length: 0\r\n\r\n");
            }
            let asked = head[0].split(' ').nth(1).unwrap();
            let target = asked.trim_start_matches("http://").split('/').next().unwrap();
            note(target);
            let mut server = match target.parse::<std::net::SocketAddr>() {
                Ok(address) => TcpStream::connect(address)?,
                Err(_) => TcpStream::connect(&named)?,
            };
            if head[0].starts_with("CONNECT") {
                caller.write_all(b"HTTP/1.1 200 OK\r\n\r\n")?;
            } else {
                let head = head.join("\r\n").replacen(&format!("http://{target}"), "", 1);
                server.write_all(format!("{head}\r\n\r\n").as_bytes())?;
            }
            splice(caller, server)
        })
    }

    /// The config key by which a node uses this proxy.
    pub fn setting(&self) -> String {
        format!("proxy.url=http://ann:{}@{}", PASSWORD[1], self.address)
    }

    pub fn seen(&self) -> Vec<String> {
        self.seen.lock().unwrap().clone()
    }
}

impl Drop for Middlebox {
    fn drop(&mut self) {
        self.stopped.store(true, Ordering::Relaxed);
    }
}

pub fn port(address: &str) -> &str {
    address.rsplit_once(':').unwrap().1
}

fn splice(one: TcpStream, other: TcpStream) -> io::Result<()> {
    let carry = |mut from: &TcpStream, mut to: &TcpStream| {
        let _ = to.set_nodelay(true).and_then(|()| io::copy(&mut from, &mut to));
        to.shutdown(Shutdown::Both)
    };
    thread::scope(|scope| {
        scope.spawn(|| carry(&one, &other));
        carry(&other, &one)
    })
}
