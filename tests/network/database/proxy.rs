//! A TCP proxy between a node and its PostgreSQL server, which a test cuts, blocks and restores.

use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use crate::harness::databases::Database;
use crate::middleboxes::Middlebox;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Mode {
    #[default]
    Open,
    /// Every connection ends, as when the server stops.
    Cut,
    /// Nothing passes, and neither end is told.
    Blocked,
}

#[derive(Default)]
struct State {
    mode: Mode,
    /// Connections from before the last rise of this stay blocked for ever.
    era: u64,
    /// Some bytes, and whether the commit that follows them gets to the server before the cut.
    trap: Option<(&'static str, bool)>,
}

pub struct Proxy {
    /// The database's URL through this proxy.
    pub url: String,
    state: Arc<Mutex<State>>,
    _middlebox: Middlebox,
}

impl Proxy {
    pub fn to(database: &Database) -> Self {
        let mut url = url::Url::parse(&database.url).unwrap();
        let server = format!("{}:{}", url.host_str().unwrap(), url.port().unwrap_or(5432));
        let state = Arc::<Mutex<State>>::default();
        let shared = Arc::downgrade(&state);
        let middlebox = Middlebox::serve("127.0.0.1:0", move |node, _| {
            let ends = [node, TcpStream::connect(&server)?];
            for end in &ends {
                end.set_nodelay(true)?;
            }
            let mut era = None;
            let mut is_baited = false;
            while let Some(state) = shared.upgrade() {
                let era = *era.get_or_insert(state.lock().unwrap().era);
                if !carry(&ends, &state, era, &mut is_baited)? {
                    break;
                }
            }
            Ok(())
        });
        url.set_host(Some("127.0.0.1")).unwrap();
        url.set_port(crate::middleboxes::port(&middlebox.address).parse().ok()).unwrap();
        url.set_query(Some("sslmode=disable"));
        Self { url: url.into(), state, _middlebox: middlebox }
    }

    pub fn set(&self, mode: Mode) {
        self.state.lock().unwrap().mode = mode;
    }

    /// Blocks the connections that there are, as a firewall does that has forgotten them.
    pub fn forget(&self) {
        self.state.lock().unwrap().era += 1;
    }

    /// Cuts the connection at the commit of the transaction that next sends `trigger`: before the server has
    /// that commit, or if it `arrives`, before the node has the answer.
    pub fn cut_at_commit(&self, trigger: &'static str, arrives: bool) {
        self.state.lock().unwrap().trap = Some((trigger, arrives));
    }

    pub fn is_cut(&self) -> bool {
        self.state.lock().unwrap().mode == Mode::Cut
    }
}

/// What an end has sent, which is nothing if it is silent for an instant.
fn take(mut end: &TcpStream) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; 1 << 16];
    end.set_nonblocking(true)?;
    let read = end.read(&mut bytes);
    end.set_nonblocking(false)?;
    match read {
        Ok(0) => Err(io::ErrorKind::UnexpectedEof.into()),
        Ok(length) => Ok(bytes[..length].to_vec()),
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(Vec::new()),
        Err(error) => Err(error),
    }
}

/// Passes on what there is in both directions, and says whether the connection goes on.
fn carry(
    ends: &[TcpStream; 2],
    state: &Mutex<State>,
    era: u64,
    is_baited: &mut bool,
) -> io::Result<bool> {
    let [mut node, mut server] = ends.each_ref();
    let State { mode, era: now, trap } = *state.lock().unwrap();
    let (asked, answered) = match mode {
        Mode::Cut => return Ok(false),
        Mode::Open if era == now => (take(node)?, take(server)?),
        _ => Default::default(),
    };
    if let Some((trigger, arrives)) = trap {
        let has = |words: &str| asked.windows(words.len()).any(|part| part == words.as_bytes());
        *is_baited |= has(trigger);
        if *is_baited && has("; COMMIT") {
            if arrives {
                server.write_all(&asked)?;
                server.read_exact(&mut [0])?;
            }
            *state.lock().unwrap() = State { mode: Mode::Cut, era: now, trap: None };
            return Ok(false);
        }
    }
    if asked.is_empty() && answered.is_empty() {
        std::thread::sleep(Duration::from_millis(2));
    }
    server.write_all(&asked).and_then(|()| node.write_all(&answered)).map(|()| true)
}
