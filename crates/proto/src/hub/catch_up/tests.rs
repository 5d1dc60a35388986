use super::*;
use crate::holding::publisher_tag;
use crate::log::Position;
use crate::retractions::RetractionDigest;

fn log_at(seq: u64) -> Log {
    Log { id: 1, position: Position { seq, mark: seq }, objects: 1, live: 1, ..Log::default() }
}

fn request(member: &str, after: u64) -> CatchUpRequest {
    CatchUpRequest { member: member.into(), log: 1, after, ..CatchUpRequest::default() }
}

/// A hub that holds one member's log, of which the hub `north` has a later state.
struct TestHub {
    catch_up: LogCatchUp,
    leases: Leases,
    outdated: HashMap<u64, (Name, Holding)>,
}

impl TestHub {
    fn new(now: Instant, member: &str, lease: Option<u64>, log: Log, theirs: Holding) -> Self {
        let mut leases = Leases::new(Duration::from_secs(60), 100);
        leases.hold(now, &member.into(), lease, log);
        leases.renew(now, &member.into(), 7);
        let outdated = [(log_key(member, 1), ("north".into(), theirs))].into();
        Self { catch_up: LogCatchUp::new(now), leases, outdated }
    }

    /// The next action that is not a scan.
    fn poll(&mut self, now: Instant) -> Option<CatchUpAction> {
        let action = self.catch_up.poll(now, &self.leases)?;
        if action != CatchUpAction::Scan {
            return Some(action);
        }
        let lagging = LaggingLog::find(&self.leases, &"me".into(), log_at(1), &self.outdated);
        self.catch_up.handle_scan(now, lagging, |name| name == "linked", |name| name == "east");
        self.poll(now)
    }
}

fn leased(seq: u64) -> Holding {
    Holding::new(seq, LeaseState::Leased)
}

#[test]
fn a_leased_log_is_fetched_until_a_batch_brings_nothing_new() {
    let now = Instant::now();
    let mut hub = TestHub::new(now, "studio", Some(7), log_at(2), leased(9));
    for after in [2, 9] {
        let request = CatchUpRequest { mark: Some(after), ..request("studio", after) };
        assert_eq!(
            hub.poll(now),
            Some(CatchUpAction::FetchLeased { from: "north".into(), request })
        );
        assert_eq!(hub.poll(now), None);
        hub.leases.hold(now, &"studio".into(), Some(7), log_at(9));
        hub.catch_up.handle_result(now, Ok(()));
    }
    assert_eq!(hub.poll(now), None);
    assert_eq!(hub.catch_up.poll_timeout(), now + SCAN_INTERVAL);
}

#[test]
fn a_failure_delays_the_next_scan() {
    let now = Instant::now();
    let mut hub = TestHub::new(now, "studio", Some(7), log_at(2), leased(9));
    assert!(hub.poll(now).is_some());
    hub.catch_up.handle_result(now, Err(Refusal::failed("no response")));
    assert_eq!(hub.poll(now + SCAN_INTERVAL), None);
    assert!(hub.poll(now + RETRY_DELAY).is_some());
}

#[test]
fn a_publisher_that_is_linked_or_this_hub_is_told_once_that_it_has_stalled_behind() {
    let now = Instant::now();
    for member in ["linked", "me"] {
        let mut hub = TestHub::new(now, "linked", Some(7), log_at(2), leased(9));
        hub.outdated = [(log_key(member, 1), ("north".into(), leased(9)))].into();
        assert_eq!(hub.poll(now), None);
        assert_eq!(hub.poll(now + STALL_TIME), Some(CatchUpAction::Notify(member.into())));
        hub.catch_up.handle_result(now + STALL_TIME, Ok(()));
        assert_eq!(hub.poll(now + STALL_TIME), None);
        assert_eq!(hub.poll(now + STALL_TIME * 9), None);
    }
}

#[test]
fn a_log_whose_later_entries_have_expired_elsewhere_is_discarded() {
    let now = Instant::now();
    let theirs = Holding::new(9, LeaseState::Ended);
    let mut hub = TestHub::new(now, "studio", Some(7), log_at(2), theirs);
    let discard = CatchUpAction::Discard { member: "studio".into(), outdated: leased(2) };
    assert_eq!(hub.poll(now), Some(discard));
}

#[test]
fn borrowed_records_are_updated_only_when_their_lender_has_published_more() {
    let now = Instant::now();
    let next = |seq| TestHub::new(now, "east", None, log_at(2).ended(1, 1), leased(seq)).poll(now);
    assert_eq!(next(2), None);
    let fetch = CatchUpAction::FetchBorrowed { from: "north".into(), request: request("east", 2) };
    assert_eq!(next(3), Some(fetch));
}

#[test]
fn retractions_are_fetched_from_a_cursor_and_not_again_if_they_bring_nothing() {
    let now = Instant::now();
    let mut hub = TestHub::new(now, "studio", None, log_at(2).ended(1, 0), Holding::default());
    let key = retractions_key(publisher_tag("studio"));
    let fetch = |log, after| {
        let request = CatchUpRequest { retractions: true, log, ..request("studio", after) };
        Some(CatchUpAction::FetchRetractions { from: "north".into(), request })
    };
    hub.outdated = [(key, ("north".into(), RetractionDigest(5).to_holding()))].into();
    assert_eq!(hub.poll(now), fetch(0, 0));
    hub.catch_up.handle_retractions(Cursor { log: 3, seq: 10 }, true);
    assert_eq!(hub.poll(now), fetch(3, 10));
    hub.catch_up.handle_retractions(Cursor { log: 3, seq: 12 }, false);
    assert_eq!(hub.poll(now), Some(CatchUpAction::Notify("studio".into())));
    hub.catch_up.handle_result(now, Ok(()));
    assert_eq!((hub.poll(now), hub.poll(now + RETRY_DELAY)), (None, None));

    hub.outdated = [(key, ("north".into(), RetractionDigest(6).to_holding()))].into();
    assert_eq!(hub.poll(now + RETRY_DELAY * 2), fetch(3, 12));
}

#[test]
fn only_a_copy_on_a_branch_that_the_log_has_jumped_over_is_refused() {
    let request = CatchUpRequest { mark: Some(8), ..request("studio", 8) };
    assert!(skips_lost_branch(&request, None, Some(1000)));
    assert!(!skips_lost_branch(&request, Some(8), Some(1000)));
    assert!(!skips_lost_branch(&request, Some(1), Some(9)));
}
