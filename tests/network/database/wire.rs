//! The way from a node to its PostgreSQL server, which a test cuts, blocks and mends.

use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use crate::harness::databases::Database;
use crate::middleboxes::Middlebox;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Way {
    #[default]
    Open,
    /// Every connection ends, as when the server stops.
    Cut,
    /// Nothing passes, and neither end is told.
    Blocked,
}

#[derive(Default)]
struct State {
    way: Way,
    /// Connections from before the last rise of this stay blocked for ever.
    era: u64,
    /// Some bytes, and whether the commit that follows them gets to the server before the cut.
    trap: Option<(&'static str, bool)>,
}

pub struct Wire {
    /// The database by this way.
    pub url: String,
    state: Arc<Mutex<State>>,
    _middlebox: Middlebox,
}

impl Wire {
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
            let (mut era, mut is_baited) = (None, false);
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

    pub fn set(&self, way: Way) {
        self.state.lock().unwrap().way = way;
    }

    /// Blocks the connections that there are, as a firewall does that has forgotten them.
    pub fn forget(&self) {
        self.state.lock().unwrap().era += 1;
    }

    /// Cuts the way at the commit of the transaction that next sends `bait`: before the server has
    /// that commit, or if it `arrives`, before the node has the answer.
    pub fn cut_at_commit(&self, bait: &'static str, arrives: bool) {
        self.state.lock().unwrap().trap = Some((bait, arrives));
    }

    pub fn is_cut(&self) -> bool {
        self.state.lock().unwrap().way == Way::Cut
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
    let State { way, era: now, trap } = *state.lock().unwrap();
    let (asked, answered) = match way {
        Way::Cut => return Ok(false),
        Way::Open if era == now => (take(node)?, take(server)?),
        _ => Default::default(),
    };
    if let Some((bait, arrives)) = trap {
        let has = |words: &str| asked.windows(words.len()).any(|part| part == words.as_bytes());
        *is_baited |= has(bait);
        if *is_baited && has("; COMMIT") {
            if arrives {
                server.write_all(&asked)?;
                server.read_exact(&mut [0])?;
            }
            *state.lock().unwrap() = State { way: Way::Cut, era: now, trap: None };
            return Ok(false);
        }
    }
    if asked.is_empty() && answered.is_empty() {
        std::thread::sleep(Duration::from_millis(2));
    }
    server.write_all(&asked).and_then(|()| node.write_all(&answered)).map(|()| true)
}
