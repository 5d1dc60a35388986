//! The transitions of a download, without a node.

use std::path::PathBuf;
use std::sync::Arc;

use axep_bittorrent::discovery::{TorrentLink, WebFile};
use axep_bittorrent::swarm::{
    self, CreateOptions, DownloadParams, Engine, EngineSettings, Metainfo, Torrent,
};
use axep_core::object::Digest;
use axep_store::{HeldContent, StoreError};
use tempfile::TempDir;

use crate::transfers::location::LocalCopy;
use tokio_util::sync::CancellationToken;

use super::state::{Fetched, LocalContent, State, StepResult};
use crate::transfers::{DownloadOrigin, DownloadRequest, TransferError};

/// A request for a small torrent, and the values that its steps would return.
struct Fixture {
    request: DownloadRequest,
    metainfo: Metainfo,
    torrent: Torrent,
    _dir: TempDir,
}

impl Fixture {
    fn new() -> Self {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("film");
        std::fs::write(&path, "frames").unwrap();
        let recipe = CreateOptions {
            source: None,
            private: false,
            piece_length: None,
            with_manifest: false,
        };
        let metainfo = swarm::create(&path, &recipe, &CancellationToken::new()).unwrap().metainfo;
        let info_hash = metainfo.info_hash();
        let admit = Arc::new(|_: &_, _: &_| false);
        let engine =
            Engine::new(EngineSettings { upload_limit: None, download_limit: None, admit });
        let torrent = engine.download(DownloadParams::new(info_hash, dir.path().join("partial")));
        let link = TorrentLink { info_hash, metainfo: None, name: None, leads: Default::default() };
        Self {
            request: DownloadRequest::new(DownloadOrigin::Link(link)),
            metainfo,
            torrent,
            _dir: dir,
        }
    }

    fn after(&self, result: StepResult) -> State {
        State::after(result, &self.request)
    }

    fn held(&self) -> HeldContent {
        HeldContent {
            info_hash: self.metainfo.info_hash(),
            name: "film".into(),
            info: self.metainfo.info_bytes().clone(),
            manifest: Digest::of(b""),
            dir: "inbox".into(),
            stamps: Default::default(),
            peer_sources: None,
        }
    }

    fn content(&self) -> LocalContent {
        LocalContent {
            metainfo: self.metainfo.clone(),
            files: LocalCopy::at("inbox".into()),
            is_temporary: false,
        }
    }

    /// The names of the states that a download passes through if every step succeeds.
    fn states(&self, is_on_disk: bool) -> Vec<&'static str> {
        let mut state = State::Queued;
        let mut names = Vec::new();
        loop {
            names.push(state.name());
            state = self.after(match state {
                State::Queued => StepResult::Locked(Ok(())),
                State::CheckingDisk => StepResult::CheckedDisk(Ok(is_on_disk.then(|| self.held()))),
                State::Reusing(_) => StepResult::Reused(Ok(self.content())),
                State::Preparing => StepResult::Prepared(Ok("inbox".into())),
                State::Fetching { destination } => {
                    StepResult::Fetched(Ok(self.fetched(destination)))
                }
                State::Verifying(_) => StepResult::Verified(Ok(self.content())),
                State::CleaningUp(outcome) => StepResult::CleanedUp(outcome),
                State::Delivering(_) | State::FetchingHttp(_) => {
                    StepResult::Delivered(Ok("out".into()))
                }
                State::Finished(Ok(_)) => return names,
                _ => panic!("no step failed, yet the download went through {names:?}"),
            });
        }
    }

    fn fetched(&self, destination: PathBuf) -> Fetched {
        Fetched { metainfo: self.metainfo.clone(), torrent: self.torrent.clone(), destination }
    }
}

fn outage() -> StoreError {
    StoreError::Unreachable("connection refused".into())
}

fn engine_stopped() -> TransferError {
    TransferError::Swarm("replaced".into())
}

/// The failure of each step that has nothing to clean up.
fn failures(error: fn() -> TransferError) -> [StepResult; 7] {
    [
        StepResult::Locked(Err(error())),
        StepResult::CheckedDisk(Err(error())),
        StepResult::Reused(Err(error())),
        StepResult::Prepared(Err(error())),
        StepResult::CleanedUp(Err(error())),
        StepResult::Rechecked { cause: engine_stopped(), found: Err(error()) },
        StepResult::Delivered(Err(error())),
    ]
}

#[tokio::test]
async fn a_whole_torrent_is_verified_before_it_is_delivered() {
    assert_eq!(
        Fixture::new().states(false).join(" "),
        "queued checking_disk preparing fetching verifying cleaning_up delivering finished"
    );
}

#[tokio::test]
async fn content_on_disk_is_not_fetched_again() {
    assert_eq!(
        Fixture::new().states(true).join(" "),
        "queued checking_disk reusing delivering finished"
    );
}

#[tokio::test]
async fn selected_files_are_verified_too() {
    let mut fixture = Fixture::new();
    fixture.request.only = vec!["1".into()];
    assert_eq!(
        fixture.states(false).join(" "),
        "queued checking_disk preparing fetching verifying cleaning_up delivering finished"
    );
}

#[tokio::test]
async fn an_http_download_joins_no_swarm() {
    let mut fixture = Fixture::new();
    let file = serde_json::json!({ "url": "http://films.example/film", "name": "film" });
    fixture.request.origin = DownloadOrigin::File(serde_json::from_value::<WebFile>(file).unwrap());
    assert_eq!(fixture.states(false), ["queued", "fetching_http", "finished"]);
}

#[tokio::test]
async fn every_failure_in_the_swarm_is_cleaned_up_first() {
    let fixture = Fixture::new();
    for error in [|| TransferError::Cancelled, || outage().into(), engine_stopped] {
        for result in [StepResult::Fetched(Err(error())), StepResult::Verified(Err(error()))] {
            let state = fixture.after(result);
            assert!(matches!(state, State::CleaningUp(Err(_))));
            assert!(state.keeps_swarm_lock() && state.keeps_slot());
        }
    }
}

#[tokio::test]
async fn a_torrent_that_the_engine_stopped_fails_unless_its_content_is_on_disk() {
    let fixture = Fixture::new();
    let state = fixture.after(StepResult::CleanedUp(Err(engine_stopped())));
    assert!(matches!(state, State::Rechecking { .. }));
    assert!(state.keeps_swarm_lock() && !state.keeps_slot());
    let recheck =
        |held| fixture.after(StepResult::Rechecked { cause: engine_stopped(), found: Ok(held) });
    assert!(matches!(recheck(Some(fixture.held())), State::Reusing(_)));
    assert!(matches!(recheck(None), State::Finished(Err(TransferError::Swarm(_)))));
}

#[tokio::test]
async fn a_database_outage_releases_all_permits_and_restarts_the_download() {
    let fixture = Fixture::new();
    for result in failures(|| outage().into()) {
        let state = fixture.after(result);
        assert!(matches!(state, State::WaitingForDatabase(_)));
        assert!(!state.keeps_swarm_lock() && !state.keeps_slot());
    }
    assert!(matches!(fixture.after(StepResult::Waited(Ok(()))), State::Queued));
    let gave_up = fixture.after(StepResult::Waited(Err(outage().into())));
    assert!(matches!(gave_up, State::Finished(Err(_))));
}

#[tokio::test]
async fn any_other_error_ends_the_download() {
    let fixture = Fixture::new();
    for error in [|| TransferError::Cancelled, || StoreError::damaged("a row").into()] {
        for result in failures(error) {
            assert!(matches!(fixture.after(result), State::Finished(Err(_))));
        }
    }
}
